//! A simulated fleet for the dispatcher's tests. Members are known by their index.

use pinfold_model::{BillingAttestation, MachineKey, ResultSchema};

use crate::dispatcher::*;

pub(super) const FUNDS: u64 = 1 << 50;
pub(super) const FOUNDER: usize = 0;
pub(super) const TEE: usize = 9;

/// A fleet with runners 1 to N, and its log.
pub(super) struct Simulation {
    pub(super) state: Dispatcher,
    pub(super) log: Vec<LogEntry>,
    pub(super) members: Vec<Identity>,
    pub(super) events: Vec<DispatcherEvent>,
    pub(super) now_ms: u64,
}

pub(super) fn key(member: usize) -> MachineKey {
    MachineKey::from_seed(&[member as u8; 32])
}

pub(super) fn id(number: u64) -> String {
    format!("{number:032x}")
}

pub(super) fn spec(number: u64) -> TaskSpec {
    TaskSpec {
        id: id(number),
        image: Digest::of("image"),
        resource_class: Some("small".into()),
        cpu_millicores: None,
        memory_mib: None,
        scratch_disk_mib: None,
        max_duration_ms: None,
        gpu: None,
        platform: None,
        volume_attachments: Vec::new(),
        num_runners: 1,
        timeout_blocks: 50,
        result_schema: ResultSchema::default(),
        tee_required: false,
        seal_key: Address([9; 32]),
    }
}

impl Simulation {
    pub(super) fn new(runners: usize, params: FleetParams) -> Self {
        let members = Vec::from_iter((0..=TEE).map(|member| Identity::new(&key(member))));
        let governors = [members[FOUNDER].address()].into();
        let genesis = Genesis {
            nonce: String::new(),
            governors,
            threshold: 1,
            params,
            classes: ClassDefinition::standard(),
            funds: FUNDS,
        };
        let entry = LogEntry {
            position: 1,
            time_ms: 0,
            is_vote: true,
            bytes: members[FOUNDER].sign_envelope(SignaturePurpose::Genesis, &genesis),
        };
        let mut fleet = Self {
            state: Dispatcher::from_genesis(&entry).unwrap(),
            log: vec![entry],
            members,
            events: Vec::new(),
            now_ms: 0,
        };
        for member in 1..=runners {
            fleet.enact(GovernanceChange::Admit(fleet.address(member)));
            fleet.act(member, Action::Register(fleet.profile(member))).unwrap();
        }
        fleet
    }

    pub(super) fn address(&self, member: usize) -> Address {
        self.members[member].address()
    }

    pub(super) fn profile(&self, member: usize) -> RunnerProfile {
        RunnerProfile {
            total_cpu_millicores: 2000,
            total_memory_mib: 4096,
            total_scratch_mib: 65_536,
            gpu_devices: Vec::new(),
            supported_platforms: vec!["linux/amd64".into()],
            base_images_cached: BTreeSet::new(),
            has_tee: true,
            seal_key: Address([9; 32]),
            vrf_key: self.members[member].vrf.public,
        }
    }

    pub(super) fn append(&mut self, bytes: Vec<u8>, is_vote: bool) -> Result<(), String> {
        self.log.push(LogEntry {
            position: self.log.len() as u64 + 1,
            time_ms: self.now_ms,
            is_vote,
            bytes,
        });
        let applied = self.state.apply(self.log.last().unwrap());
        assert!(self.state.is_balanced());
        applied.map(|applied| self.events.extend(applied.events)).map_err(|error| error.code)
    }

    pub(super) fn act(&mut self, member: usize, action: Action) -> Result<(), String> {
        let is_vote = matches!(action, Action::Vote(_));
        self.append(
            self.state.sign(&self.members[member], self.log.len().to_string(), action),
            is_vote,
        )
    }

    pub(super) fn enact(&mut self, change: GovernanceChange) {
        self.act(
            FOUNDER,
            Action::Vote(Proposal {
                id: self.log.len().to_string(),
                era: self.state.governance.era,
                change,
            }),
        )
        .unwrap();
    }

    /// Adds `count` blocks, during which only the runners in `alive` send heartbeats.
    pub(super) fn blocks(&mut self, count: u64, alive: &[usize]) {
        for _ in 0..count {
            self.now_ms += self.state.governance.params.block_ms;
            let maker = alive.first().copied().unwrap_or(FOUNDER);
            self.act(maker, self.state.next_block(&self.members[maker])).unwrap();
            for member in alive {
                let heartbeat = Action::Heartbeat { position: 1, digest: self.state.digest };
                // A runner that has been expelled is rejected, which some tests expect.
                let _ = self.act(*member, heartbeat);
            }
        }
    }

    pub(super) fn submit(&mut self, spec: TaskSpec) -> Result<(), String> {
        self.act(FOUNDER, Action::Submit(spec.into()))
    }

    /// The runner that has a task, and the number of its attempt.
    pub(super) fn assignee(&self, task: u64) -> Option<(usize, u64)> {
        let attempt = self.state.tasks.get(&id(task))?.running().next()?;
        Some((
            self.members.iter().position(|member| member.address() == attempt.runner)?,
            attempt.number,
        ))
    }

    /// A result that used half a core and 256 MiB for 10 seconds.
    pub(super) fn result(&self, member: usize, task: u64) -> TaskResult {
        let attestation = BillingAttestation {
            task_id: id(task),
            cpu_used_millicores: Some(500),
            peak_memory_mib: Some(256),
            actual_duration_sec: Some(10),
            gpu_seconds: 0,
            bytes_egressed: None,
            runner_address: self.address(member).to_string(),
            tee_signature: None,
            cgroup_digest: String::new(),
        };
        TaskResult {
            evidence_digest: Digest::of("evidence"),
            returned_bytes: 0,
            pulled_bytes: 700,
            attestation,
        }
    }

    pub(super) fn submit_result(
        &mut self,
        (member, attempt): (usize, u64),
        task: u64,
        change: impl FnOnce(&mut TaskResult, Digest),
    ) -> Result<(), String> {
        let mut result = self.result(member, task);
        change(&mut result, self.state.governance.fleet);
        self.act(member, Action::SubmitResult { task: id(task), attempt, result: result.into() })
    }

    pub(super) fn run(&mut self, task: u64, change: impl FnOnce(&mut TaskResult, Digest)) {
        self.submit(spec(task)).unwrap();
        self.submit_result(self.assignee(task).unwrap(), task, change).unwrap();
    }

    pub(super) fn dispute(&mut self, task: u64) -> Result<(), String> {
        self.act(FOUNDER, Action::Dispute { task: id(task), attempt: 1 })
    }

    pub(super) fn settlement(&self, task: u64) -> Option<[u64; 2]> {
        self.state.tasks[&id(task)]
            .settlement
            .map(|settlement| [settlement.paid, settlement.burned])
    }
}
