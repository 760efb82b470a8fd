// The parts of the responses in docs/openapi.json that the page reads. Only the type checker loads this.

interface ErrorInfo {
  code: string;
  message: string;
  hint: string;
}

interface Run {
  id: string;
  kind: "job" | "session";
  name: string | null;
  agent: string | null;
  status: string;
  is_live: boolean;
  provider: string;
  image: string | null;
  command: string | null;
  created_unix: number;
  output_end: number | null;
}

interface Activity {
  agent: string;
  operator: boolean;
  now_unix: number;
  runs: Run[];
}

interface Limits {
  cpu_millicores: number;
  memory_mib: number;
  max_duration_ms: number;
}

interface Destination {
  host: string;
  port: number | null;
  protocol: string;
}

interface Traffic {
  allowed: (Destination & {
    connections: number;
    bytes_sent: number;
    bytes_received: number;
    error: string | null;
  })[];
  denied: (Destination & { reason: string; count: number })[];
  truncated: boolean;
}

interface Vitals {
  age_ms: number;
  cpu_ms: number | null;
  memory_bytes: number | null;
  network: Traffic;
}

interface LiveUsage {
  limits: Limits | null;
  allowed_hosts: string[] | null;
  network?: string;
  denied_hosts?: string[];
  vitals: Vitals | null;
}

interface Outcome {
  exit_code: number | null;
  error: ErrorInfo | null;
  usage: { duration_ms: number | null; cpu_ms: number | null; peak_memory_bytes: number | null };
  network: Traffic;
  provenance: { network?: string };
  cost: { cost_usd: number } | null;
}

interface Command {
  id: string;
  command: string[];
  status: string | null;
}

interface Approval {
  id: string;
  agent: string | null;
  provider: string;
  kind: string;
  reserved_usd: number;
  created_unix: number;
  summary: string;
}

interface Period {
  reserved_usd: number;
  spent_usd: number;
  limit_usd: number | null;
  remaining_usd: number | null;
  resets_at: number;
}

interface Spending {
  agent: string | null;
  tick: Period;
  day: Period;
}

interface Inventory {
  images: {
    digest: string;
    names: string[];
    size_bytes: number;
    pinned: boolean;
    in_use: boolean;
    last_used_unix: number;
  }[];
  volumes: {
    id: string;
    name: string;
    agent: string | null;
    created_unix: number;
    data_shards: number;
    parity_shards: number;
  }[];
}

interface Runner {
  address: string;
  state: string;
  tasks: number;
  tasks_completed: number;
  tasks_failed: number;
  cpu_millicores: number;
  memory_mib: number;
  gpus: number;
  reputation: number;
}

/** A page of the dashboard. */
interface View {
  name: string;
  title: string;
  /** An SVG path for a 24 by 24 view box. */
  icon: string;
  /** Fetches what only this view shows. */
  load?(): Promise<void>;
  draw(activity: Activity): import("./dom.js").Child;
}
