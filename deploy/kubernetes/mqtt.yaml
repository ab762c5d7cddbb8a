apiVersion: v1
kind: ConfigMap
metadata:
  name: auctioneer
data:
  STREAMAUCTION_BROKER: mqtts://mosquitto:8884
  STREAMAUCTION_USERNAME: auctioneer
  STREAMAUCTION_PASSWORD_FILE: /secrets/auctioneer.password
  STREAMAUCTION_CA_FILE: /secrets/ca.crt
