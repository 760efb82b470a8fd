//! A fleet's numeric parameters, which its governors can change.

use std::ops::RangeInclusive;

use pinfold_model::units::{GIB, KIB};
use pinfold_model::{Error, Result, code};
use serde::{Deserialize, Serialize};

/// The version of the dispatcher's rules that this release follows. Version 2 adds
/// `max_egress_bytes_per_sec`.
pub const RULES: u64 = 2;
const ANY: RangeInclusive<u64> = 0..=u64::MAX;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FleetParams {
    /// The version of the rules. A member that does not know it stops, so that no two read one log differently.
    pub rules: u64,
    pub block_ms: u64,
    pub dead_after_blocks: u64,
    pub snapshot_entries: u64,
    pub dispute_window_blocks: u64,
    pub dispute_bond: u64,
    pub cpu_fee_per_core_sec: u64,
    pub memory_fee_per_gib_sec: u64,
    pub gpu_fee_per_sec: u64,
    pub egress_fee_per_byte: u64,
    pub burn_percent: u64,
    /// Each task's bandwidth, or 0 to leave that to each runner. It is not written when it is 0, so
    /// that a log from before it existed replays to the same digests.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub max_egress_bytes_per_sec: u64,
}

impl Default for FleetParams {
    fn default() -> Self {
        Self {
            rules: RULES,
            block_ms: 12_000,
            dead_after_blocks: 5,
            snapshot_entries: 1000,
            dispute_window_blocks: 300,
            dispute_bond: 100_000_000,
            cpu_fee_per_core_sec: 10_000_000,
            memory_fee_per_gib_sec: 1_000_000,
            gpu_fee_per_sec: 100_000_000,
            egress_fee_per_byte: 1,
            burn_percent: 10,
            max_egress_bytes_per_sec: 0,
        }
    }
}

impl FleetParams {
    /// Applies `changes`, and checks that every parameter is then in range.
    pub fn with(mut self, changes: &[(String, u64)]) -> Result<Self> {
        let rules_before = self.rules;
        let mut fields = [
            ("rules", &mut self.rules, 1..=u64::MAX),
            ("block_ms", &mut self.block_ms, 50..=60_000),
            ("dead_after_blocks", &mut self.dead_after_blocks, 3..=100_000),
            ("snapshot_entries", &mut self.snapshot_entries, 10..=10_000_000),
            ("dispute_window_blocks", &mut self.dispute_window_blocks, 1..=10_000_000),
            ("dispute_bond", &mut self.dispute_bond, ANY),
            ("cpu_fee_per_core_sec", &mut self.cpu_fee_per_core_sec, ANY),
            ("memory_fee_per_gib_sec", &mut self.memory_fee_per_gib_sec, ANY),
            ("gpu_fee_per_sec", &mut self.gpu_fee_per_sec, ANY),
            ("egress_fee_per_byte", &mut self.egress_fee_per_byte, ANY),
            ("burn_percent", &mut self.burn_percent, 0..=100),
            ("max_egress_bytes_per_sec", &mut self.max_egress_bytes_per_sec, 0..=2 * GIB),
        ];
        for (name, value) in changes {
            let Some((_, field, _)) = fields.iter_mut().find(|(known, ..)| known == name) else {
                let hint = format!("use one of: {}", fields.map(|(name, ..)| name).join(", "));
                return Err(Error::new(
                    code::INVALID_REQUEST,
                    format!("a fleet has no parameter {name:?}"),
                    hint,
                ));
            };
            **field = *value;
        }
        if let Some((name, _, range)) =
            fields.iter().find(|(_, value, range)| !range.contains(value))
        {
            let hint = format!("give between {} and {}", range.start(), range.end());
            return Err(Error::new(
                code::LIMIT_OUT_OF_RANGE,
                format!("{name} is out of range"),
                hint,
            ));
        }
        // A member that follows older rules rejects this change, so it must have stopped beforehand.
        if rules_before < 2 && changes.iter().any(|(name, _)| name == "max_egress_bytes_per_sec") {
            return Err(Error::new(
                code::INVALID_REQUEST,
                "max_egress_bytes_per_sec needs version 2 of the fleet's rules",
                "upgrade every member, and pass `pinfold fleet propose set rules=2` first",
            ));
        }
        if (1..KIB).contains(&self.max_egress_bytes_per_sec) {
            let message = "max_egress_bytes_per_sec is out of range";
            return Err(Error::new(code::LIMIT_OUT_OF_RANGE, message, "give 0, or at least 1024"));
        }
        Ok(self)
    }

    pub fn blocks_in(&self, millis: u64) -> u64 {
        millis.div_ceil(self.block_ms)
    }
}

fn is_zero(value: &u64) -> bool {
    *value == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fleet_on_the_first_rules_has_no_bandwidth_cap_until_it_moves_on() {
        let old = FleetParams { rules: 1, ..FleetParams::default() };
        let cap = [("max_egress_bytes_per_sec".into(), GIB)];
        assert!(!serde_json::to_string(&old).unwrap().contains("max_egress"));
        assert_eq!(old.with(&cap).unwrap_err().code, code::INVALID_REQUEST);
        let moved = old.with(&[("rules".into(), 2)]).unwrap();
        assert_eq!(moved.with(&cap).unwrap().max_egress_bytes_per_sec, GIB);
    }
}
