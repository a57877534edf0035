"""Tiny real models from other libraries, each with its own loss. A builder returns the model and a closure."""

import diffusers
import torch
import torch.nn.functional as F
import torchvision
import transformers
from peft import LoraConfig, get_peft_model
from torch_geometric import nn as graph_nn
from torchvision.models.detection import FasterRCNN
from torchvision.models.detection.anchor_utils import AnchorGenerator

SIZES = {"hidden_size": 16, "intermediate_size": 24, "num_hidden_layers": 2, "num_attention_heads": 2}
TEXT = SIZES | {"vocab_size": 30, "bos_token_id": 1, "eos_token_id": 2}
IMAGES = SIZES | {"image_size": 16, "patch_size": 4}
UNET = {"block_out_channels": (8, 8), "layers_per_block": 1, "norm_num_groups": 2, "sample_size": 8}


def tokens(*shape):
    return torch.randint(3, 30, shape)


def with_own_loss(model, **batch):
    return model, lambda: model(**batch).loss


def causal(model):
    ids = tokens(3, 7)
    return with_own_loss(model, input_ids=ids, attention_mask=torch.ones_like(ids), labels=ids)


def gpt2():
    return causal(transformers.GPT2LMHeadModel(transformers.GPT2Config(**TEXT, n_inner=24)))


def llama_with_lora_and_reentrant_checkpoints():
    base = transformers.LlamaForCausalLM(transformers.LlamaConfig(**TEXT, use_cache=False))
    base.gradient_checkpointing_enable({"use_reentrant": True})
    base.enable_input_require_grads()
    lora = LoraConfig(target_modules=["q_proj", "v_proj"], lora_dropout=0.1, init_lora_weights=False)
    return causal(get_peft_model(base, lora))


def t5():
    sizes = {"d_model": 16, "d_kv": 8, "d_ff": 24, "num_layers": 2, "num_heads": 2}
    model = transformers.T5ForConditionalGeneration(
        transformers.T5Config(vocab_size=30, decoder_start_token_id=0, **sizes)
    )
    padding = torch.arange(7) < torch.tensor([[7], [4], [5]])
    return with_own_loss(model, input_ids=tokens(3, 7), attention_mask=padding.long(), labels=tokens(3, 5))


def mixture_of_experts():
    routing = {"num_local_experts": 4, "output_router_logits": True, "router_aux_loss_coef": 0.5}
    config = transformers.MixtralConfig(**TEXT, num_key_value_heads=2, router_jitter_noise=0.1, **routing)
    return causal(transformers.MixtralForCausalLM(config))


def question_answering():
    model = transformers.BertForQuestionAnswering(transformers.BertConfig(**TEXT))
    spans = {"start_positions": torch.tensor([0, 2, 3]), "end_positions": torch.tensor([1, 2, 6])}
    return with_own_loss(model, input_ids=tokens(3, 7), **spans)


def multiple_choice():
    model = transformers.BertForMultipleChoice(transformers.BertConfig(**TEXT))
    return with_own_loss(model, input_ids=tokens(3, 4, 7), labels=torch.tensor([0, 3, 1]))


def clip():
    model = transformers.CLIPModel(transformers.CLIPConfig(text_config=TEXT, vision_config=IMAGES, projection_dim=8))
    ids = F.pad(tokens(3, 6), (0, 1), value=2)
    return with_own_loss(model, input_ids=ids, pixel_values=torch.randn(3, 3, 16, 16), return_loss=True)


def masked_autoencoder():
    decoder = {f"decoder_{key}": value for key, value in SIZES.items()}
    model = transformers.ViTMAEForPreTraining(transformers.ViTMAEConfig(**IMAGES, **decoder))
    return with_own_loss(model, pixel_values=torch.randn(3, 3, 16, 16))


def wav2vec2_with_ctc():
    """It masks frames with NumPy, and LayerDrop skips some of its blocks."""
    convolutions = {"conv_dim": (8, 8), "conv_stride": (4, 4), "conv_kernel": (8, 8)}
    positions = {"num_conv_pos_embeddings": 4, "num_conv_pos_embedding_groups": 2}
    config = transformers.Wav2Vec2Config(**TEXT | {"num_hidden_layers": 6}, **convolutions, **positions, layerdrop=0.4)
    return with_own_loss(transformers.Wav2Vec2ForCTC(config), input_values=torch.randn(3, 800), labels=tokens(3, 5))


def variational_autoencoder():
    blocks = {"down_block_types": ["DownEncoderBlock2D"] * 2, "up_block_types": ["UpDecoderBlock2D"] * 2}
    model, images = diffusers.AutoencoderKL(**blocks, **UNET), torch.randn(3, 3, 8, 8)

    def closure():
        posterior = model.encode(images).latent_dist
        return F.mse_loss(model.decode(posterior.sample()).sample, images) + 0.01 * posterior.kl().mean()

    return model, closure


def diffusion_unet():
    blocks = {"down_block_types": ["DownBlock2D", "AttnDownBlock2D"], "up_block_types": ["UpBlock2D"] * 2}
    model, images, scheduler = (
        diffusers.UNet2DModel(**blocks, **UNET),
        torch.randn(3, 3, 8, 8),
        diffusers.DDPMScheduler(),
    )

    def closure():
        noise, times = torch.randn_like(images), torch.randint(1000, (3,))
        return F.mse_loss(model(scheduler.add_noise(images, noise, times), times).sample, noise)

    return model, closure


def graph_network():
    model = graph_nn.GAT(5, 8, num_layers=3, out_channels=3, norm="batch_norm", dropout=0.2)
    nodes, edges, labels = torch.randn(9, 5), torch.randint(9, (2, 20)), torch.randint(3, (9,))
    return model, lambda: F.cross_entropy(model(nodes, edges), labels)


def segmenter_with_an_auxiliary_head():
    config = transformers.Data2VecVisionConfig(
        **IMAGES | {"num_hidden_layers": 4}, out_indices=[1, 2, 3, 4], auxiliary_channels=4, pool_scales=[1, 2]
    )
    model = transformers.Data2VecVisionForSemanticSegmentation(config)
    return with_own_loss(model, pixel_values=torch.randn(3, 3, 16, 16), labels=torch.randint(2, (3, 16, 16)))


def detector():
    backbone = torchvision.models.mobilenet_v3_small().features[:5]
    backbone.out_channels = 40
    anchors = AnchorGenerator(((16, 32),), ((1.0,),))
    pooling = torchvision.ops.MultiScaleRoIAlign(["0"], 2, 2)
    model = FasterRCNN(backbone, 3, 64, 64, rpn_anchor_generator=anchors, box_roi_pool=pooling)
    images = list(torch.rand(2, 3, 64, 64))
    targets = [{"boxes": torch.tensor([[4.0, 8, 40, 44]]), "labels": torch.tensor([label])} for label in (1, 2)]
    return model, lambda: sum(model(images, targets).values())


WITH_AN_EQUILIBRIUM = [
    gpt2,
    llama_with_lora_and_reentrant_checkpoints,
    t5,
    mixture_of_experts,
    question_answering,
    multiple_choice,
    clip,
    masked_autoencoder,
    wav2vec2_with_ctc,
    variational_autoencoder,
    diffusion_unet,
    graph_network,
    segmenter_with_an_auxiliary_head,
]
