# Starts a Ray cluster, runs one job on it, and removes it. Needs KubeRay 1.6 or later.
# Name your own image and bucket, and a service account whose role may use that bucket.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: dropel
spec:
  entrypoint: >-
    dropel run /app/configs/daily.yaml --set=log=s3://my-bucket/log --set=runs=s3://my-bucket/runs
  shutdownAfterJobFinishes: true
  activeDeadlineSeconds: 14400
  rayClusterSpec:
    rayVersion: "2.61.0"
    enableInTreeAutoscaling: true
    authOptions: {mode: token}
    headGroupSpec:
      serviceType: ClusterIP
      rayStartParams: {num-cpus: "0", disable-usage-stats: "true"}
      template:
        spec:
          serviceAccountName: dropel
          securityContext: {runAsNonRoot: true}
          containers:
            - name: head
              image: dropel:0.1.0
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
    workerGroupSpecs:
      - groupName: workers
        replicas: 2
        minReplicas: 0
        maxReplicas: 32
        rayStartParams: {}
        template:
          spec:
            serviceAccountName: dropel
            securityContext: {runAsNonRoot: true}
            containers:
              - name: worker
                image: dropel:0.1.0
                resources:
                  requests: {cpu: "8", memory: 16Gi}
                  limits: {cpu: "8", memory: 16Gi}
