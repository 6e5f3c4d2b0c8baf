# Runs configs/daily.yaml each morning, on the cores of one pod.
# Name your own image and bucket, and a service account whose role may use that bucket.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: dropel-daily
spec:
  schedule: "0 6 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      activeDeadlineSeconds: 14400
      backoffLimit: 3  # a retry resumes from the finished fits, which are in the bucket
      podFailurePolicy:
        rules:
          # Bad input and a gate's verdict would be the same next time. A store's fault is 1.
          - action: FailJob
            onExitCodes: {operator: In, values: [2, 3, 4]}
      template:
        spec:
          restartPolicy: Never
          serviceAccountName: dropel
          securityContext: {runAsNonRoot: true}
          containers:
            - name: dropel
              image: dropel:0.1.0
              command:
                - dropel
                - run
                - /app/configs/daily.yaml
                - --set=log=s3://my-bucket/log
                - --set=runs=s3://my-bucket/runs
                - --set=events=-
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {cpu: "4", memory: 8Gi}
