# Runs configs/daily.yaml each morning, on the cores of one pod. Name your own image and claim.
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
      backoffLimit: 3  # a retry resumes from the finished fits
      podFailurePolicy:
        rules:
          # Bad input and a gate's verdict would be the same next time.
          - action: FailJob
            onExitCodes: {operator: In, values: [2, 3, 4]}
      template:
        spec:
          restartPolicy: Never
          securityContext: {runAsNonRoot: true, fsGroup: 1000}
          containers:
            - name: dropel
              image: dropel:0.1.0
              command:
                - dropel
                - run
                - /app/configs/daily.yaml
                - --set=log=/data/log
                - --set=runs=/data/runs
                - --set=events=-
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {cpu: "4", memory: 8Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: dropel-data}
