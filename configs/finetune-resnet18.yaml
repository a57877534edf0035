# Fine-tunes timm's ResNet-18 on folders of images, laid out as [split/]class/image. It needs `pip install timm`.
data: {source: images, flip: true}
model:
  pretrained: timm/resnet18.a1_in1k
inference:
  method: inversion
learning: {rate: 0.003, reach: 0.001, weight_decay: 0.05, decay_vectors: false, schedule: cosine, warmup: 0.1}
train: {epochs: 3, batch_size: 32, precision: fp32}
