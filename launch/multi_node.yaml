# Several nodes. Run the launcher on each, with --machine_rank and the first node's --main_process_ip.
# slurm/train.sbatch does that for you. It serves learning.sync=fsdp and stages too, which need nothing more here.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 2
num_processes: 16  # over all nodes
machine_rank: 0
main_process_port: 29500
rdzv_backend: static
same_network: true
mixed_precision: "no"  # train.precision decides: its default is bf16 where the GPU has it
use_cpu: false
