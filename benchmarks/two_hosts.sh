#!/usr/bin/env bash
# Two torchrun agents in network namespaces of their own, joined by a veth pair. They must choose
# the landmarks of one process; and when the link is cut, both must fail within the time-out.
# Needs Linux, iproute2 and root:  sudo PYTHON=.venv/bin/python benchmarks/two_hosts.sh
set -euo pipefail
python=$(realpath -s "$(command -v "${PYTHON:-python}")")
work=$(mktemp -d)
hosts=("oasis-$$-0" "oasis-$$-1")
agents=()
timeout=10

finish() {
  kill "${agents[@]}" 2>/dev/null || true
  for host in "${hosts[@]}"; do ip netns del "$host" 2>/dev/null || true; done
  rm -rf "$work"
}
trap finish EXIT
cd "$work"

for host in "${hosts[@]}"; do ip netns add "$host"; done
ip -n "${hosts[0]}" link add wire type veth peer name wire netns "${hosts[1]}"
for node in 0 1; do
  ip -n "${hosts[node]}" addr add "10.77.0.$((node + 1))/24" dev wire
  ip -n "${hosts[node]}" link set wire up
  ip -n "${hosts[node]}" link set lo up
done

launch() {
  local port=$1; shift
  agents=()
  for node in 0 1; do
    ip netns exec "${hosts[node]}" env GLOO_SOCKET_IFNAME=wire OMP_NUM_THREADS=1 \
      timeout 120 "$python" -m torch.distributed.run --nnodes 2 --node-rank "$node" \
      --master-addr 10.77.0.1 --master-port "$port" --local-addr "10.77.0.$((node + 1))" \
      -m torch_oasis select "$@" --timeout "$timeout" >"out$node" 2>"err$node" &
    agents+=($!)
  done
}

"$python" -c "
import numpy as np
x = np.random.default_rng(0).standard_normal((400_000, 8))
np.save('small.npy', x[:50_000]); np.save('large.npy', x)"

small=(small.npy --num-landmarks 200 --indices)
launch 29500 "${small[@]}" --out two.pt
for agent in "${agents[@]}"; do wait "$agent" || { cat err0 err1; exit 1; }; done
alone=$("$python" -m torch_oasis select "${small[@]}" --out one.pt | grep ^indices)
[ "$(grep ^indices out0)" = "$alone" ] || { echo "FAILED: the landmarks differ"; exit 1; }
echo "Two hosts chose the landmarks of one process."

launch 29501 large.npy --num-landmarks 1000 --out cut.pt
until [ -e cut.pt.checkpoint ]; do kill -0 "${agents[0]}"; sleep 0.05; done
ip -n "${hosts[1]}" link set wire down
SECONDS=0
for node in 0 1; do
  if wait "${agents[node]}"; then echo "FAILED: host $node reported success"; exit 1; fi
  grep -m1 "lost contact" "err$node" | cut -c1-100
done
# Beyond the time-out, allow for the pass in progress and for the agents' shutdown.
[ "$SECONDS" -le $((2 * timeout)) ] || { echo "FAILED: it took $SECONDS s"; exit 1; }
echo "Both hosts failed $SECONDS s after the cut, with a time-out of $timeout s."
