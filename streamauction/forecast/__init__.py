"""What a campaign would buy and pay, on trips that people have really made."""
