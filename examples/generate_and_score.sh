#!/bin/sh
# Generate in two processes, then score the folder: sh generate_and_score.sh REFERENCE_IMAGE
# --multi_gpu is accelerate's name for several local processes; with GPUs, drop --device cpu.
set -e
accelerate launch --multi_gpu --num_processes 2 --main_process_ip 127.0.0.1 \
    --main_process_port "${PORT:-29500}" -m diffusers_vdelta \
    generate --reference "$1" --delta 0.002 --count 5 --device cpu --out images
vdelta score images --reference "$1" --delta 0.002 --heatmap deviations.png --check
