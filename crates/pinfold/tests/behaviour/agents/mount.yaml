mounts:
  /containers:
    type: containers
    access: budgeted
    budget:
      per_tick_usd: 500000
      per_day_usd: 50000000
      approval_threshold_usd: 5000000
    policy:
      allowed_providers: ["apple", "local", "cloudflare", "daytona", "dvm"]
      allowed_images: ["node:*", "python:*", "rust:*"]
      blocked_images: ["*:latest"]
      allow_network: true
      max_execution_time_secs: 600
      max_memory_mb: 4096
      max_concurrent: 3
      require_api_auth: true
      prefer: cost
      require_max_cost: true
    settlement:
      fx_source: wallet
      fx_cache_secs: 300
    auth:
      token_source: /secrets/openagents_api_token
