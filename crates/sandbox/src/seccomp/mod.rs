//! Compiles the [`policy`] to classic BPF.
//!
//! The policy answers with several errnos, which `seccompiler` would need a filter each for, and the
//! kernel's cost to install a filter grows with its length. So this emits one short binary search
//! over runs of call numbers.

mod policy;

use libc::{
    SECCOMP_RET_ALLOW, SECCOMP_RET_ERRNO, SECCOMP_RET_KILL_PROCESS, SECCOMP_RET_USER_NOTIF,
};
use pinfold_model::Profile;

use self::policy::{ArgumentTest, SyscallRule};
use crate::Plan;

const LOAD: u16 = 0x20;
const AND: u16 = 0x54;
const JUMP: u16 = 0x05;
const JUMP_IF_EQUAL: u16 = 0x15;
const JUMP_IF_AT_LEAST: u16 = 0x35;
const RETURN: u16 = 0x06;
/// Offsets in `seccomp_data`.
const NUMBER_OFFSET: u32 = 0;
const ARCHITECTURE_OFFSET: u32 = 4;
const ARGUMENTS_OFFSET: u32 = 16;
const NATIVE_ARCHITECTURE: u32 =
    if cfg!(target_arch = "x86_64") { 0xC000_003E } else { 0xC000_00B7 };

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Instruction {
    code: u16,
    if_true: u8,
    if_false: u8,
    operand: u32,
}

fn op(code: u16, operand: u32) -> Instruction {
    Instruction { code, if_true: 0, if_false: 0, operand }
}

fn fail(errno: i32) -> Instruction {
    op(RETURN, SECCOMP_RET_ERRNO | errno as u32)
}

/// What becomes of a call that its rule does not allow. The kernel ignores the errno of a brokered call, which is
/// there for an init that can have no broker.
fn otherwise(rule: &SyscallRule) -> Instruction {
    let action = if rule.is_brokered { SECCOMP_RET_USER_NOTIF } else { SECCOMP_RET_ERRNO };
    op(RETURN, action | rule.otherwise as u32)
}

/// The filter, as `sock_filter` structures.
pub(crate) fn program(plan: &Plan) -> Vec<u8> {
    // The server of a served bind refuses set-id bits itself.
    // guard: writable-bind-forbids-set-id
    let can_write_host_folder =
        plan.mounts.iter().any(|mount| mount.writable && !plan.is_served(mount));
    let mut rules = rules(plan.profile, can_write_host_folder);
    // guard: watched-scratch-refuses-large-allocations
    if plan.scratch.is_watched() {
        rules.extend(policy::NO_LARGE_ALLOCATION);
    }
    let mut bytes = Vec::new();
    for instruction in compile(&rules) {
        bytes.extend(instruction.code.to_ne_bytes());
        bytes.extend([instruction.if_true, instruction.if_false]);
        bytes.extend(instruction.operand.to_ne_bytes());
    }
    bytes
}

/// A later rule for a call replaces an earlier one.
fn rules(profile: Profile, can_write_host_folder: bool) -> Vec<SyscallRule> {
    let mut rules = [policy::RESTRICTED, policy::STRICT].concat();
    // guard: job-gets-no-seccomp-listener
    rules.push(policy::NO_LISTENER);
    // guard: strict-refuses-ptrace
    if profile == Profile::Dev {
        rules.extend(policy::DEV);
        // guard: dev-root-makes-no-device
        rules.extend(policy::NO_DEVICE);
        rules.extend(policy::FILE_CAPABILITIES.map(|rule| SyscallRule { otherwise: 0, ..rule }));
    }
    if can_write_host_folder {
        rules.extend(policy::NO_SET_ID);
        rules.extend(policy::CHECKED_OPENAT2);
    }
    if can_write_host_folder && profile == Profile::Dev {
        rules.extend(policy::NO_SET_ID.iter().copied().map(policy::brokered));
        // guard: without-a-broker-file-capabilities-are-refused
        rules.extend(policy::FILE_CAPABILITIES);
        // guard: dev-bind-takes-no-whiteout
        rules.extend(policy::NO_SET_ID_OR_DEVICE);
    }
    rules
}

fn compile(rules: &[SyscallRule]) -> Vec<Instruction> {
    // For each call number, the instructions that decide it. One more entry stands for all later numbers.
    let mut actions = vec![vec![fail(libc::EPERM)]; policy::LAST_KNOWN as usize + 1];
    for call in policy::ALLOWED.iter().copied().flatten() {
        actions[*call as usize][0] = op(RETURN, SECCOMP_RET_ALLOW);
    }
    for rule in rules {
        actions[rule.call as usize] =
            rule.any_of.iter().flat_map(|tests| allow_if(tests)).collect();
        actions[rule.call as usize].push(otherwise(rule));
    }
    actions.push(vec![fail(libc::ENOSYS)]);
    let mut runs: Vec<_> = (0..).zip(actions).collect();
    runs.dedup_by(|next, run| next.1 == run.1);

    // Numbers mean other calls on another architecture, such as 32-bit x86.
    let native = Instruction { if_true: 1, ..op(JUMP_IF_EQUAL, NATIVE_ARCHITECTURE) };
    let start = vec![
        op(LOAD, ARCHITECTURE_OFFSET),
        native,
        op(RETURN, SECCOMP_RET_KILL_PROCESS),
        op(LOAD, NUMBER_OFFSET),
    ];
    [start, binary_search(&runs)].concat()
}

/// Each run is a first call number, and the action up to the next run.
fn binary_search(runs: &[(u32, Vec<Instruction>)]) -> Vec<Instruction> {
    if let [(_, action)] = runs {
        return action.clone();
    }
    let (below, above) = runs.split_at(runs.len() / 2);
    let test = op(JUMP_IF_AT_LEAST, above[0].0);
    let below = binary_search(below);
    // A conditional jump reaches only 255 instructions, so a longer one goes through an unconditional jump.
    let branch = match u8::try_from(below.len()) {
        Ok(if_true) => vec![Instruction { if_true, ..test }],
        Err(_) => vec![Instruction { if_false: 1, ..test }, op(JUMP, below.len() as u32)],
    };
    [branch, below, binary_search(above)].concat()
}

/// Allows the call if every test holds, and otherwise falls off the end.
fn allow_if(tests: &[ArgumentTest]) -> Vec<Instruction> {
    tests.iter().rfold(vec![op(RETURN, SECCOMP_RET_ALLOW)], |rest, test| {
        let (if_true, if_false) =
            if test.equal { (0, rest.len() as u8) } else { (rest.len() as u8, 0) };
        let compare = Instruction { code: JUMP_IF_EQUAL, if_true, if_false, operand: test.value };
        let offset = ARGUMENTS_OFFSET + 8 * test.argument + 4 * u32::from(test.is_high_half);
        [vec![op(LOAD, offset), op(AND, test.mask), compare], rest].concat()
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn evaluate(program: &[Instruction], architecture: u32, call: u32, arguments: [u32; 5]) -> u32 {
        let (mut at, mut value) = (0, 0);
        loop {
            let Instruction { code, if_true, if_false, operand } = program[at];
            let branch = |holds| usize::from(if holds { if_true } else { if_false });
            at += 1;
            match (code, operand) {
                (LOAD, NUMBER_OFFSET) => value = call,
                (LOAD, ARCHITECTURE_OFFSET) => value = architecture,
                (LOAD, _) => value = arguments[(operand - ARGUMENTS_OFFSET) as usize / 8],
                (AND, _) => value &= operand,
                (JUMP, _) => at += operand as usize,
                (JUMP_IF_EQUAL, _) => at += branch(value == operand),
                (JUMP_IF_AT_LEAST, _) => at += branch(value >= operand),
                _ => return operand,
            }
        }
    }

    fn intended(rules: &[SyscallRule], call: u32, arguments: [u32; 5]) -> u32 {
        let holds = |test: &ArgumentTest| {
            (arguments[test.argument as usize] & test.mask == test.value) == test.equal
        };
        let call = i64::from(call);
        match rules.iter().rfind(|rule| rule.call == call) {
            Some(rule) if rule.any_of.iter().any(|tests| tests.iter().all(holds)) => {
                SECCOMP_RET_ALLOW
            }
            Some(rule) => otherwise(rule).operand,
            None if policy::ALLOWED.iter().any(|calls| calls.contains(&call)) => SECCOMP_RET_ALLOW,
            None if call > policy::LAST_KNOWN => fail(libc::ENOSYS).operand,
            None => fail(libc::EPERM).operand,
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(64))]

        #[test]
        fn the_program_decides_as_the_policy_does(
            profile in prop::sample::select(&[Profile::Strict, Profile::Dev][..]),
            can_write_host_folder: bool,
            arguments in prop::array::uniform5(prop_oneof![0u32..26, 0x5410u32..0x5424, any::<u32>()]),
        ) {
            let rules = rules(profile, can_write_host_folder);
            let program = compile(&rules);
            for call in (0..480).chain([0x4000_0001, u32::MAX]) {
                prop_assert_eq!(evaluate(&program, NATIVE_ARCHITECTURE, call, arguments), intended(&rules, call, arguments));
                prop_assert_eq!(evaluate(&program, 0x4000_0003, call, arguments), SECCOMP_RET_KILL_PROCESS);
            }
        }
    }
}
