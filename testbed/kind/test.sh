#!/usr/bin/env bash
# Usage: test.sh FOLDER IMAGE NODE_IMAGE [PYTEST_ARGUMENT...]
# FOLDER has the programs in bin, and IMAGE as image.tar. An empty NODE_IMAGE is kind's own.
set -euo pipefail
folder=$1 image=$2 node=$3
shift 3
here=$(dirname "$(realpath "$0")")
name=delta-e2e-$$
export PATH=$folder/bin:$PATH KUBECONFIG=$folder/kubeconfig

clean_up() {
  if [ $? != 0 ]; then
    rm -rf build/kind-logs
    kind export logs build/kind-logs --name $name || true
  fi
  kind delete cluster --name $name || true
}
trap clean_up EXIT

cp "$here/kind.yaml" "$folder/"
[ -z "$node" ] || cat "$here/assembled.yaml" >>"$folder/kind.yaml"
# Without --retain, a cluster that fails to start is deleted with its logs.
kind create cluster --name $name --config "$folder/kind.yaml" ${node:+--image "$node"} --retain --wait 5m
kind load image-archive "$folder/image.tar" --name $name
kubectl wait --for=condition=Ready nodes --all --timeout=2m
kubectl taint node $name-control-plane node-role.kubernetes.io/control-plane-
kubectl taint node $name-worker nvidia.com/gpu:NoSchedule
KUBEBUILDER_ASSETS=$folder/bin E2E_KUBECONFIG=$KUBECONFIG E2E_IMAGE=$image \
  .venv/bin/pytest tests/e2e/test_release.py tests/e2e/test_tutorial.py "$@"
