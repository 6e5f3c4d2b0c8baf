# An autoscaling cluster on AWS. Start it from this folder with `ray up cluster.yaml`.
# docs/clusters.md says what that needs, how to submit a job, and what has been tested.
cluster_name: dropel
max_workers: 32
upscaling_speed: 2.0
idle_timeout_minutes: 5
auth_mode: token

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

head_node_type: head
available_node_types:
  head:
    resources: {CPU: 0}  # it runs the driver, and no tasks
    node_config:
      InstanceType: m6i.xlarge
      <<: &machine
        # Ubuntu 22.04, for any region. Ray's default image is too old for pyarrow's wheels.
        ImageId: resolve:ssm:/aws/service/canonical/ubuntu/server/22.04/stable/current/amd64/hvm/ebs-gp2/ami-id
        BlockDeviceMappings: [{DeviceName: /dev/sda1, Ebs: {VolumeSize: 100, VolumeType: gp3}}]
      # Create both profiles first. The head's default role may not pass a role to a worker, nor
      # look up the image, so with it no worker would start.
      IamInstanceProfile: {Name: dropel-head}
  worker:
    min_workers: 0
    max_workers: 32
    resources: {}
    node_config:
      InstanceType: m6i.4xlarge
      <<: *machine
      InstanceMarketOptions: {MarketType: spot}  # a lost node's tasks run again elsewhere
      IamInstanceProfile: {Name: dropel-worker}  # workers read the log themselves

file_mounts:
  ~/dropel: .
rsync_exclude: ["**/.git"]
rsync_filter: [.gitignore]

# Naming each list replaces Ray's defaults, which install a nightly Ray and open the dashboard.
setup_commands:
  - >-
    sudo apt-get update -qq && sudo DEBIAN_FRONTEND=noninteractive
    apt-get -o DPkg::Lock::Timeout=300 install -y -qq libgomp1 python3-venv
  - test -x ~/tools/bin/uv || (python3 -m venv ~/tools && ~/tools/bin/pip install uv)
  - test -x ~/venv/bin/pip || ~/tools/bin/uv venv --clear --seed --python 3.11.7 ~/venv
  - ~/venv/bin/pip install --constraint ~/dropel/configs/constraints.txt "$HOME/dropel[delta,iceberg,stats]"
  - grep -q venv/bin ~/.bashrc || echo 'export PATH="$HOME/venv/bin:$PATH"' >> ~/.bashrc
head_setup_commands:
  - ~/venv/bin/pip install boto3
worker_setup_commands: []

head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; ray start --head --port=6379 --dashboard-host=127.0.0.1
    --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379
