//! The flags for a sandbox's limits and its way out, which jobs and builds share.

use clap::Args;
use pinfold::{Error, Job, Result};
use pinfold_model::units::{MIB, parse_millicores, parse_millis, parse_rate, parse_size};
use pinfold_model::{Network, code, parse_usd};

use super::job_flags::{each, flag, set};

#[derive(Args, Default, PartialEq)]
pub(super) struct LimitFlags {
    /// small (the default for a strict job), medium, large, gpu-small or gpu-large
    #[arg(long, value_name = "NAME", help_heading = "Limits")]
    class: Option<String>,
    /// CPU time, in cores, such as 1.5
    #[arg(long, value_name = "CORES", help_heading = "Limits")]
    cpus: Option<String>,
    /// Memory, such as 512M
    #[arg(long, value_name = "SIZE", help_heading = "Limits")]
    memory: Option<String>,
    /// Space for /workspace, /job and $HOME, such as 1G
    #[arg(long, value_name = "SIZE", help_heading = "Limits")]
    disk: Option<String>,
    /// Processes and threads alive at once
    #[arg(long, value_name = "COUNT", help_heading = "Limits")]
    pids: Option<String>,
    /// Wall time, such as 30s or 2m
    #[arg(long, value_name = "TIME", help_heading = "Limits")]
    timeout: Option<String>,
    /// Reserve this much, as in 0.50usd or 500000 (micro-USD), and stop before passing it
    #[arg(long, value_name = "AMOUNT", help_heading = "Limits")]
    max_cost: Option<String>,
}

impl LimitFlags {
    pub(super) fn apply(&self, job: &mut Job) -> Result<()> {
        set(&mut job.resource_class, flag("--class", &self.class, str::parse)?);
        let resources = &mut job.resources;
        set(&mut resources.cpu_millicores, flag("--cpus", &self.cpus, parse_millicores)?);
        set(&mut resources.memory_mib, flag("--memory", &self.memory, mebibytes)?);
        set(&mut resources.scratch_disk_mib, flag("--disk", &self.disk, mebibytes)?);
        set(&mut resources.pids, flag("--pids", &self.pids, count)?);
        set(&mut resources.max_duration_ms, flag("--timeout", &self.timeout, parse_millis)?);
        set(&mut job.max_cost_usd, flag("--max-cost", &self.max_cost, parse_usd)?);
        Ok(())
    }
}

#[derive(Args, Default, PartialEq)]
pub(super) struct OutboundFlags {
    /// Let the job reach this host, or with *.NAME every name below one, on port 443 unless another is given
    #[arg(long, value_name = "HOST[:PORT][/udp]", help_heading = "Network")]
    allow: Vec<String>,
    /// Let the job reach any public address, on any port
    #[arg(long, help_heading = "Network")]
    internet: bool,
    /// Keep the job from this host, *.NAME or range, whatever else allows it
    #[arg(long, value_name = "HOST|CIDR", help_heading = "Network")]
    deny: Vec<String>,
    /// Lower the job's bandwidth cap, such as to 10M (bytes a second) or 100Mbit
    #[arg(long, value_name = "RATE", help_heading = "Network")]
    bandwidth: Option<String>,
    /// Lower the job's cap on open connections
    #[arg(long, value_name = "COUNT", help_heading = "Network")]
    connections: Option<String>,
}

impl OutboundFlags {
    pub(super) fn apply(&self, network: &mut Network) -> Result<()> {
        network.egress_rules.extend(each("--allow", &self.allow, str::parse)?);
        network.internet |= self.internet;
        network.deny.extend(each("--deny", &self.deny, str::parse)?);
        set(&mut network.max_bytes_per_sec, flag("--bandwidth", &self.bandwidth, parse_rate)?);
        set(&mut network.max_connections, flag("--connections", &self.connections, count)?);
        Ok(())
    }

    pub(super) fn allows_something(&self) -> bool {
        self.internet || !self.allow.is_empty()
    }
}

pub(super) fn mebibytes(text: &str) -> Result<u64> {
    match parse_size(text)? {
        bytes @ 1..MIB => {
            let message = format!("{text} is only {bytes} bytes");
            Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, "give a unit, as in 512M or 2G"))
        }
        bytes => Ok(bytes / MIB),
    }
}

pub(super) fn count(text: &str) -> Result<u64> {
    text.trim().parse().map_err(|_| {
        Error::new(code::INVALID_JOB, format!("{text:?} is not a count"), "write a whole number")
    })
}
