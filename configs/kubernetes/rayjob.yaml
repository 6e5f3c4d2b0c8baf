# Starts a Ray cluster, runs one job on it, and removes it. Needs KubeRay 1.6 or later.
# Name your own image and claim. Every node mounts the claim, so it must be ReadWriteMany.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: dropel
spec:
  entrypoint: dropel run /app/configs/daily.yaml --set=log=/data/log --set=runs=/data/runs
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
          securityContext: {runAsNonRoot: true, fsGroup: 1000}
          containers:
            - name: head
              image: dropel:0.1.0
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {cpu: "2", memory: 8Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: dropel-data}
    workerGroupSpecs:
      - groupName: workers
        replicas: 2
        minReplicas: 0
        maxReplicas: 32
        rayStartParams: {}
        template:
          spec:
            securityContext: {runAsNonRoot: true, fsGroup: 1000}
            containers:
              - name: worker
                image: dropel:0.1.0
                resources:
                  requests: {cpu: "8", memory: 16Gi}
                  limits: {cpu: "8", memory: 16Gi}
                volumeMounts:
                  - {name: data, mountPath: /data, readOnly: true}
            volumes:
              - name: data
                persistentVolumeClaim: {claimName: dropel-data}
