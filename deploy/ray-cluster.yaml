# An autoscaling cluster on AWS for Ray's cluster launcher, with pre-emptible workers. From the checkout:
#
#   pip install boto3 build && python -m build --wheel
#   ray up deploy/ray-cluster.yaml
#   ray rsync-up deploy/ray-cluster.yaml my-model/ '~/model/'
#   ray exec deploy/ray-cluster.yaml 'deki run ~/model/problem.toml --out ~/run --address auto --workers 64 --asynchronous --detach'
#   ray exec deploy/ray-cluster.yaml 'deki status ~/run'
#
# Fetch ~/run with `ray rsync-down` before `ray down`: it is on the head's disk.
cluster_name: deki
auth_mode: token
max_workers: 8
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  image: rayproject/ray:2.61.0-py312-cpu
  container_name: deki

head_node_type: head
available_node_types:
  head:
    resources: { CPU: 0 } # the coordinator needs none, and runs stay off the head
    node_config:
      InstanceType: m6i.large
  worker:
    min_workers: 0
    max_workers: 8
    resources: {}
    node_config:
      InstanceType: c6i.2xlarge
      InstanceMarketOptions: { MarketType: spot }

file_mounts:
  ~/wheels: dist

setup_commands:
  - sudo apt-get update && sudo apt-get install --yes gcc
  - pip install "$(ls ~/wheels/deki_dist-*.whl)[darcy]" boto3

head_start_ray_commands:
  - ray start --head --port=6379 --autoscaling-config=~/ray_bootstrap_config.yaml

worker_start_ray_commands:
  - ray start --address=$RAY_HEAD_IP:6379
