# CPU ranks on one machine, joined through gloo. Set their number with --num_processes.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU  # MULTI_CPU would silently start a single process
gpu_ids: "-1,-1"  # hides every GPU; use_cpu would also start a single process
num_machines: 1
num_processes: 2
main_process_port: 0  # any free port
mixed_precision: "no"  # train.precision decides
use_cpu: false
