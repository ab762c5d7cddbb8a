apiVersion: v1
kind: ConfigMap
metadata:
  name: auctioneer
data:
  STREAMAUCTION_BROKER: kafkas://kafka:9093
  STREAMAUCTION_SASL_MECHANISM: SCRAM-SHA-512
  STREAMAUCTION_USERNAME: auctioneer
  STREAMAUCTION_PASSWORD_FILE: /secrets/auctioneer.password
  STREAMAUCTION_CA_FILE: /secrets/ca.crt
