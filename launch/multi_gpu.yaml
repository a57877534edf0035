# One rank for each GPU of one node. Set their number with --num_processes.
# It serves learning.sync=fsdp and stages too, which need nothing more here.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
gpu_ids: all
num_machines: 1
num_processes: 8
main_process_port: 0  # any free port
mixed_precision: "no"  # train.precision decides: its default is bf16 where the GPU has it
use_cpu: false
