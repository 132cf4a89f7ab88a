# A calibration on an autoscaling Ray cluster, for KubeRay 1.6 or newer.
#
# Build deploy/Dockerfile, push it, and put its name in both `image` lines. The claim deki-data holds the model in
# /data/model and gets the run folder. Only the head mounts it: the model's folder is shipped to the workers.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: deki
spec:
  # Each retry gets a new cluster, and resumes. Without --workers the method would plan for the first nodes alone.
  entrypoint: deki run /data/model/problem.toml --out /data/run --resume --address auto --workers 32 --asynchronous
  backoffLimit: 5
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0" # as in the Dockerfile
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    autoscalerOptions:
      idleTimeoutSeconds: 120
    headGroupSpec:
      rayStartParams:
        num-cpus: "0" # the coordinator needs none, and runs stay off the head
      template:
        spec:
          securityContext:
            fsGroup: 1000
          containers:
            - name: ray-head
              image: deki-dist:latest
              resources:
                requests: { cpu: "2", memory: 8Gi }
                limits: { cpu: "2", memory: 8Gi }
              volumeMounts:
                - { name: data, mountPath: /data }
          volumes:
            - name: data
              persistentVolumeClaim:
                claimName: deki-data
    workerGroupSpecs:
      - groupName: workers
        replicas: 0
        minReplicas: 0
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: ray-worker
                image: deki-dist:latest
                resources:
                  requests: { cpu: "4", memory: 8Gi }
                  limits: { cpu: "4", memory: 8Gi }
