#!/bin/sh
# Brings the pods of kubernetes.yaml up to date with their StatefulSet, in kubectl's namespace:
#
#   kubectl apply -f deploy/kubernetes.yaml && sh deploy/update.sh
#
# It evicts the pods, so the disruption budget decides when each may go: a ready pod only while all
# the others are ready. It waits for as long as that takes, and is safe to interrupt and to repeat.
set -eu

field() { kubectl get statefulset rla --output "jsonpath={$1}"; }

outdated() {
  kubectl get pods --selector "app.kubernetes.io/name=rla,controller-revision-hash!=$revision" \
    --output 'jsonpath={range .items[*]}{.metadata.name}/{.metadata.uid} {end}'
}

evict() {  # by uid too, or it might hit the pod that has just taken this one's name
  kubectl create --raw "/api/v1/namespaces/$namespace/pods/$1/eviction" --filename - << END
{"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": "$1"},
 "deleteOptions": {"preconditions": {"uid": "$2"}}}
END
}

kubectl get poddisruptionbudget rla > /dev/null  # without it, every eviction would be granted
generation=$(field .metadata.generation)
kubectl wait statefulset/rla --for "jsonpath={.status.observedGeneration}=$generation" > /dev/null
namespace=$(field .metadata.namespace)
revision=$(field .status.updateRevision)
replicas=$(field .spec.replicas)

while :; do
  pods=$(outdated)
  ready=$(field .status.readyReplicas)
  updated=$(field .status.updatedReplicas)
  if [ -z "$pods" ] && [ "$ready" = "$replicas" ] && [ "$updated" = "$replicas" ]; then
    echo "all $replicas pods are up to date and ready"
    exit
  fi
  echo "${updated:-0} of $replicas pods are up to date, and ${ready:-0} are ready"
  for pod in $pods; do
    answer=$(evict "${pod%/*}" "${pod#*/}" 2>&1) || case $answer in
      *"disruption budget"* | *"(Conflict)"* | *"(NotFound)"*) ;;  # not yet, or gone already
      *) echo "$answer" >&2; exit 1 ;;
    esac
  done
  sleep 2
done
