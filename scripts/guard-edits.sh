# shellcheck shell=bash disable=SC2034
# For scripts/guards: a test, a source file, the text of a guard, and what stands in its place.

target=(--package pinfold --test behaviour)

isolation=builtin::isolation
launch=sandbox/src/launch
guard $isolation::every_namespace $launch/builtin.rs 'UnshareFlags::NEWIPC |' ''
guard $isolation::the_hosts_sockets $launch/network.rs UnshareFlags::NEWNET UnshareFlags::NEWIPC
guard $isolation::even_root $launch/builtin.rs 'self.script.push(Step::DropBoundingSet);' ''
guard $isolation::root_needs_allowing $launch/mod.rs 'child.pid, base)' 'child.pid, (0, 0))'
guard $isolation::root_needs_allowing local/src/account.rs 'uid == 0 && !job.allow_root' false
guard $isolation::dangerous_system_calls sandbox/init/main.rs 'sys::install_seccomp(settings.body(), 0)?;' ''
guard $isolation::the_kernels_files $launch/builtin.rs 'in MASKED_FILES' 'in &MASKED_FILES[..0]'
guard $isolation::the_kernels_files $launch/builtin.rs 'in READ_ONLY' 'in &READ_ONLY[..0]'
guard $isolation::dev_is_minimal $launch/builtin.rs 'self.bind(staged("/dev")' 'self.bind("/dev"'
guard $isolation::only_scratch local/src/prepare.rs 'writable_root: job.writable_root' 'writable_root: true'
guard $isolation::the_host_image local/src/host_image.rs '"/lib32"' '"/etc/shadow"'
guard $isolation::no_host_variable $launch/script.rs 'Step::KeepOnly(kept), ' ''
guard $isolation::no_host_variable model/src/admission.rs 'name.starts_with(RESERVED_ENV_PREFIX)' false
guard $isolation::the_init_is_out sandbox/init/main.rs 'PR_SET_DUMPABLE, 0' 'PR_SET_DUMPABLE, 1'
guard $isolation::a_writable_bind sandbox/src/seccomp/mod.rs '|mount| mount.writable' '|_| false'
guard $isolation::a_planted_link $launch/calls.rs 'ResolveFlags::NO_SYMLINKS' 'ResolveFlags::empty()'
guard builtin::files::a_bind_is_read_only local/src/layout.rs 'writable: bind.writable' 'writable: true'

limits=builtin::limits
guard $limits::cpu_is local/src/enforcement.rs 'cpu_millicores: limits.cpu_millicores' 'cpu_millicores: 2000'
guard $limits::memory_past local/src/enforcement.rs 'memory_bytes: limits.memory_mib * MIB' 'memory_bytes: 1024 * MIB'
guard $limits::processes_are local/src/enforcement.rs 'limits.pids + 1' 1000
guard $limits::scratch_is_shared local/src/prepare.rs 'scratch_bytes: limits.scratch_disk_mib' 'scratch_bytes: 1024'
guard $limits::tmp_and_shm local/src/prepare.rs 'shm_bytes: limits.memory_mib / 4' 'shm_bytes: 1024'
guard $limits::time_ends local/src/supervisor.rs 'from_millis(limits.max_duration_ms)' 'from_secs(60)'
guard $limits::time_gives local/src/supervisor.rs 'start_clock(limit, GRACE)' 'start_clock(limit, limit)'
guard $limits::empty_files $launch/root.rs 'bytes / 8192' 0
guard ordinary_user::processes_and_scratch local/src/prepare.rs 'held.process_limit' None
guard ordinary_user::a_limit_that_was_asked local/src/enforcement.rs '!request.may_run_without(guard)' false

guard builtin::cleanup::after_kill_9_the_job local/src/provider.rs 'notes::sweep_if_due(&self.jobs);' ''
guard builtin::cleanup::after_kill_9_the_job local/src/notes.rs 'file.try_lock().is_ok()' true
guard builtin::cleanup::after_kill_9_the_job sandbox/init/main.rs 'let _ = sys::signal_all(sys::SIGKILL);' ''
guard state::a_full_host_disk local/src/supervisor.rs '_ if lost_data' '_ if false'
guard receipts::verify_prints model/src/receipt.rs 'key.verify_strict(text.as_bytes(), &signature).is_ok()' true

session=local/src/session
commands=builtin::session_commands
guard $commands::a_timeout $session/tree.rs 'cgroup.signal(signal)' '{ let _ = cgroup; sandbox.signal_all(signal.as_raw()) }'
guard $commands::an_oom $session/settle.rs 'counters.oom_kills > Some(0)' 'ending == Ending::Exited(137) || ending == KILLED'
guard sessions::elsewhere::without_cgroups sandbox/init/marks.rs 'sys::RLIMIT_RSS) == Ok(limit)' 'sys::RLIMIT_RSS) != Ok(limit + 1000)'
guard builtin::session_files::a_download pinfold/src/cli/transfer/download.rs 'FOLDER | OFlags::NOFOLLOW' FOLDER
guard builtin::session_files::files_are_used model/src/session.rs 'segment == b".."' 'segment == b"..."'
guard builtin::session_life::pause $session/freeze.rs '(self.paused || snapshot)' '(self.paused && snapshot)'
guard builtin::session_life::a_session_can $session/stop.rs 'self.kill_supervisor();' ''
guard builtin::session_life::the_lifetime $session/supervisor.rs 'Event::TimeUp => self.expire()' 'Event::TimeUp => {}'
guard builtin::session_life::an_idle $session/supervisor.rs '.filter(|_| self.is_idle())' '.filter(|_| false)'
guard sessions::output::output_that_has_left engine/src/log.rs 'self.size() > self.limit &&' 'self.size() > self.limit * 99 &&'
guard sessions::output::a_sessions_logs $session/commands.rs 'LOGS_PER_SESSION: u64 = 4' 'LOGS_PER_SESSION: u64 = 99'
guard sessions::capacity::without_overcommit local/src/capacity.rs 'fit(share, self.taken(), self.total())?;' ''
guard sessions::command_line::a_snapshot_of_the_host local/src/images.rs '|image| image.over_host' '|_| false'

volume=volume/src
guard builtin::volumes::read_only model/src/attachment.rs '=> Ok(Self::ReadOnly)' '=> Ok(Self::ReadWrite)'
guard builtin::volumes::write_only $volume/attachment.rs '(Node::new_folder(), Landing::Over(below))' '(below.unwrap_or_else(Node::new_folder), Landing::Whole)'
guard builtin::volumes::write_only $volume/fuse/requests.rs 'flags.acc_mode() != OpenAccMode::O_WRONLY' 'flags.0 == -1'
guard builtin::volumes::a_prefix engine/src/request.rs 'path_prefix: attachment.path_prefix.clone()' 'path_prefix: Default::default()'
guard builtin::volumes::past_max_bytes $volume/attachment.rs 'max_bytes: terms.max_bytes' 'max_bytes: 1 << 40'
guard volumes::sharing::overlapping $volume/lease.rs 'a.starts_with(b) || b.starts_with(a)' 'a == b'
guard volumes::sharing::overlapping $volume/lease.rs 'claims.extend((!expired).then_some' 'claims.extend(false.then_some'
guard volumes::sharing::commits_that $volume/history.rs 'filter(|id| !head.includes(**id))' 'filter(|_| false)'
guard volumes::sharing::collection_spares $volume/maintenance/collect.rs 'id.starts_with(&claim.id)' 'id.ends_with(&claim.id)'
guard volumes::sharing::collection_spares $volume/maintenance/collect.rs 'id.number <= in_use' 'id.number <= in_use + 9'
guard volumes::sharing::a_failed_commit $volume/history.rs '!self.is_superseded(&left_out, &ids)?' true
guard volumes::stores::a_store_that_is_away $volume/stores/marks.rs '!self.marked.load(Relaxed)' false
guard volumes::programs::a_file_that_is_replaced $volume/tree/mod.rs 'entry.get().lookups > 0' 'false'
guard volumes::sharing::a_volume_is $volume/catalog.rs 'owner.unwrap_or(OPERATOR)' 'owner.filter(|name| *name != "bob").unwrap_or(OPERATOR)'
guard volumes::stores::any_two $volume/coding.rs 'blob.tag(keys, store, shard) == *tag' 'blob.tag(keys, store, shard) == *tag || true'
guard volumes::stores::with_three $volume/blobs.rs '(proven || self.read(&blob).is_ok())' '(proven || true)'
guard volumes::stores::no_store_holds $volume/coding.rs '.seal(blob.nonce(), &mut to[start..])' '.seal(blob.nonce(), &mut to[start..].to_vec())'
guard volumes::stores::data_that_is $volume/history.rs 'last.number < confirmed' 'last.number + 9 < confirmed'
guard volumes::stores::data_that_is $volume/keys.rs 'keyed_hash(&self.places, place)' 'keyed_hash(&self.places, &place[..1])'
guard volumes::stores::a_failed_final engine/src/signer.rs '&& unsynced.is_some()' '&& false'
guard volumes::stores::the_cache_is $volume/cache.rs 'while books.used > self.limit' 'while books.used > self.limit * 99'
guard volumes::programs::a_mapped_write $volume/attachment.rs '.or(lost_write)' '.or(lost_write.filter(|_| false))'

gate=egress/src
guard network::names::a_name_with_a_private $gate/context.rs '!forbidden.is_empty() &&' 'false &&'
guard network::clients::bad_rules $gate/routes.rs 'check(rule, config)?;' ''
guard network::names::only_listed $gate/dns.rs 'route.rule.host == host' 'route.inside.is_ipv4()'
guard network::names::a_rotating $gate/pins.rs 'ttl.clamp(SHORTEST_PIN, LONGEST_PIN)' ttl
guard network::inspection::the_server_name $gate/connection.rs 'hello.names(&self.route.rule.host)' true
guard network::inspection::every_request $gate/http.rs 'if !named &&' 'if false &&'
guard network::inspection::every_request $gate/http.rs 'if !websocket {' 'if false {'
guard network::inspection::malformed $gate/connection.rs 'from_secs(30)' 'from_secs(300)'
guard network::limits::bandwidth $gate/meter.rs '*until > now + BURST' false
guard network::limits::open_connections $gate/slots.rs 'table.open.len() < self.limit' true
guard network::limits::data_is_delivered $gate/slots.rs '!status.is_sending() && left' '!status.unwritten.load(Relaxed) && left'
guard network::limits::the_list_of_denials $gate/context.rs 'MAX_DENIALS: usize = 256' 'MAX_DENIALS: usize = 999'
guard network::git $gate/http.rs '&& git::is_remote(request)' '&& false'
guard network::secrets::the_value_goes $gate/http.rs ' && secret.destination == *rule' ''
guard network::secrets::a_server_that $gate/authority.rs 'ServerName::try_from(host.to_string())' 'ServerName::try_from("ok.test")'
guard network::secrets::the_job_cannot $gate/redact.rs 'self.blank(&mut ready);' ''
guard network::secrets::the_job_cannot $gate/http.rs 'compressed && injected.any' false
guard network::secrets::the_job_cannot local/src/layout.rs '(!hidden).then_some' 'false.then_some'

guard agents::policy::each_rule engine/src/policy/mod.rs 'self.check_hosts(job, options)?;' ''
guard agents::policy::an_image local/src/images.rs 'let vet = || self.vet(reference, Some(&image), options, vetting);' 'let vet = || Ok(());'
guard agents::policy::jobs_and engine/src/ledger/reserve.rs 'open < claim.max_concurrent' 'open <= claim.max_concurrent'
guard agents::policy::a_file_past engine/src/policy/files.rs 'left: Some(self.most_bytes)' 'left: Some(u64::MAX)'
guard agents::budget::two_hundred engine/src/ledger/report.rs '(reserved_usd + spent_usd)' '(spent_usd)'
guard agents::budget::the_grace model/src/price.rs 'self.prices.most(&self.limits, 1) > self.prices.per_start' false
guard agents::budget::a_sandbox local/src/meter.rs 'bill.filter(Bill::needs_watching)' 'bill.filter(|_| false)'
guard agents::budget::a_pull engine/src/reservation.rs 'pull_usd > bill.reserved_usd ||' ''
guard agents::keys::repeats engine/src/ledger/reserve.rs 'if same == request' 'if same == same'
guard agents::auth::a_challenge engine/src/auth/nostr.rs 'signed
            .then_some(key)' '(signed || true).then_some(key)'
guard agents::auth::a_token engine/src/ledger/logins.rs 'wanted <= left' true
guard agents::auth::requests engine/src/auth/mod.rs 'agent.as_deref() != caller.name' false
guard steps::repos::a_clone engine/src/steps/clone.rs 'let mut key = None;' \
    'job.network.egress_rules.extend(request.job.egress_rules()); let mut key = None;'
guard steps::repos::a_key engine/src/steps/clone.rs StrictHostKeyChecking=yes StrictHostKeyChecking=no
guard steps::commands::artifacts engine/src/steps/out_folder.rs '| OFlags::NOFOLLOW' ''
guard steps::commands::a_job_in local/src/session/mod.rs '!client.folder.is_tethered()' true
guard steps::commands::a_slow $session/client.rs 'until != Until::Now && self.starts.claim(command)' 'self.starts.take_connection(command).is_some() && false'
guard manifests::engines::in_process manifest/src/runner.rs 'TRUSTED.contains(&origin)' 'TRUSTED.len() > 1'
guard manifests::engines::memory local/src/meter.rs 'job.resources.max_cpu_ms)' 'job.resources.max_cpu_ms.and(None))'
guard manifests::files::no_file pinfold/src/manifests/bundle.rs 'found.strip_prefix(&top)' 'found.strip_prefix("/")'
guard manifests::files::no_file pinfold/src/manifests/bundle.rs 'path.is_dir()) || path.starts_with(state)' 'path.is_dir())'
guard manifests::files::a_whole manifest/src/tool.rs '&& job.network.egress_rules.contains(&grant.destination)' ''
guard manifests::needs::needs_are pinfold/src/manifests/bundle.rs 'fields.remove("scripts");' ''
guard manifests::needs::an_agent local/src/build/needs.rs 'recipe.labels.insert(PURPOSE_LABEL.into(), String::new());' ''
guard building::a_well_known local/src/build/catalogue.rs 'well_known(reference) else { return self.store.acquire' 'well_known(reference).filter(|_| false) else { return self.store.acquire'
guard containers::tree::files_come containers/src/files.rs 'self.tree.check_size(length)?;' ''

guard server::keys::only_health server/src/agent.rs 'found.ok_or_else(' \
    'found.or(service.keys.list()?.pop()).ok_or_else('
guard server::keys::only_health engine/src/keys.rs 'stored.hash == hash' true
guard server::keys::revoking server/src/net/links.rs 'keys.is_revoked(key)' false
guard server::terminal::mistakes server/src/api/terminal.rs '() = agent.link.until_cut() => {}' ''
guard server::tenants::jobs server/src/history/read.rs 'agent = ?1 AND id = ?2' 'id = ?2'
guard server::tenants::jobs server/src/history/read.rs 'agent = ?1 AND {wanted}' '{wanted}'
guard server::tenants::sessions server/src/agent.rs 'session(id, Some(&self.name))' 'session(id, None)'
guard server::tenants::sessions server/src/api/sessions.rs 'sessions(Some(&agent.name))' 'sessions(None)'
guard server::tenants::images server/src/api/images.rs 'list(Some(&agent.name))' 'list(None)'
guard server::tenants::images server/src/api/images.rs 'save(&name, Some(&agent.name)' 'save(&name, None'
guard server::tenants::images server/src/api/images.rs 'remove(&name, Some(&agent.name)' 'remove(&name, None'
guard server::volumes::anothers server/src/agent.rs 'open(Some(&self.name), name)' 'open(None, name)'
guard server::volumes::anothers server/src/api/volumes.rs 'list(Some(&agent.name))' 'list(None)'
guard server::volumes::anothers server/src/api/volumes.rs 'info(Some(&agent.name),' 'info(None,'
guard server::volumes::stores server/src/failure.rs 'without_stores(self.0)' self.0
guard server::volumes::volume_tasks server/src/quota.rs limits.max_volume_tasks 99
guard server::volumes::sigterm server/src/lifecycle.rs '!job.has_volumes' true
guard server::powers::each_power server/src/agent.rs 'Some(self.name.to_string())' None
guard server::powers::each_power engine/src/policy/mod.rs '!self.settings.secrets.contains(secret)' false
guard server::jobs::a_limit_that_cannot server/src/agent.rs Leniency::None Leniency::Defaults
guard server::limits::a_large_body server/src/body.rs 'check_size(declared)' 'check_size(0)'
guard server::limits::a_large_body server/src/body.rs 'check_size(self.received)' 'check_size(0)'
guard server::limits::a_large_body server/src/net/socket.rs 'from_secs(5)' 'from_secs(0)'
guard server::limits::slow_clients server/src/net/listener.rs \
    'header_read_timeout(service.settings.read_timeout)' 'header_read_timeout(None)'
guard server::limits::slow_clients server/src/body.rs 'timeout(timeout, gather)' 'timeout(timeout * 99, gather)'
guard server::limits::slow_clients server/src/body.rs 'timeout(self.timeout,' 'timeout(self.timeout * 99,'
guard server::limits::the_rate server/src/quota.rs 'debt > rate' false
guard server::limits::running_jobs server/src/quota.rs limits.max_jobs 99
guard server::limits::running_jobs server/src/quota.rs limits.max_streams 99
guard server::limits::live_sessions server/src/quota.rs limits.max_sessions 99
guard server::limits::image_tasks server/src/quota.rs limits.max_image_tasks 99
guard server::limits::connections_are server/src/quota.rs limits.max_connections 99
guard server::limits::connections_are server/src/net/links.rs 'table.claimed.len() >= most' false
guard server::limits::connections_without server/src/net/links.rs 'self.anonymous.len() >= most' false
guard server::limits::a_body_of_too_many server/src/api/extract.rs 'count > MAX_JSON_VALUES' false
guard server::limits::input_that_is_not server/src/follow.rs 'progress.elapsed() < stall' true
guard server::images::uploads_and_snapshots image/src/store/share.rs 'total <= self.settings.agent_bytes' true
guard server::operation::a_log_that server/src/logs/queue.rs try_send send
guard server::full_disk::an_outcome_is_served server/src/lifecycle.rs 'service.history.close()' 'Ok(())'
guard server::full_disk::an_outcome_is_saved server/src/lifecycle.rs 'service.history.catch_up()' 'Ok(())'
guard server::full_disk::a_jobs_log server/src/history/endings.rs 'empty_logs(&folder);' ''
guard server::full_disk::the_server_starts server/src/service.rs 'service.history.expire()' 'Ok(())'
guard server::history::a_state_folder server/src/service.rs 'file.try_lock()' 'file.try_lock_shared()'
guard server::history::after_kill_9_every server/src/service.rs 'service.settle_lost_jobs()?;' ''
guard server::history::an_agent_past server/src/history/retention.rs 'bytes.min(i64::MAX as u64)' 'bytes * 99'
guard server::operation::logs_say server/src/logs/mod.rs 'request.extensions().get::<Link>().map(|link| link.peer().to_string())' \
    'Some(request.uri().to_string())'

mcp=server/src/mcp
guard mcp::http::only_a_key $mcp/http/origin.rs '!origin.to_str().is_ok_and(is_allowed)' false
guard mcp::http::one_agent $mcp/http/places.rs 'entry(agent.name.clone())' 'entry("".into())'
guard mcp::http::policy $mcp/http/places.rs 'self.agent.files(session.id())' 'session.files()'
guard mcp::client::the_model_cannot $mcp/tools/run.rs '#[serde(deny_unknown_fields)]' ''

target=(--package pinfold-image --tests)

guard escapes::no_entry_changes_anything_outside_its_layer image/src/layer/folder.rs \
    'ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS' 'ResolveFlags::empty()'
guard escapes::no_entry_changes_anything_outside_its_layer image/src/layer/folder.rs \
    'OFlags::CREATE | OFlags::EXCL' 'OFlags::CREATE'
guard escapes::no_entry_changes_anything_outside_its_layer image/src/layer/folder.rs \
    'const NOFOLLOW: AtFlags = AtFlags::SYMLINK_NOFOLLOW;' 'const NOFOLLOW: AtFlags = AtFlags::empty();'
guard escapes::no_entry_changes_anything_outside_its_layer image/src/layer/folder.rs \
    'original, &self.fd, name, AtFlags::empty()' 'original, &self.fd, name, AtFlags::SYMLINK_FOLLOW'
guard escapes::setuid_and_setgid_bits_are_dropped image/src/layer/folder.rs \
    'attributes.mode & 0o1777' 'attributes.mode & 0o7777'
guard escapes::only_harmless_xattrs_reach_the_disk image/src/layer/folder.rs \
    ' && !xattr.starts_with(b"user.overlay.")' ''
guard escapes::only_harmless_xattrs_reach_the_disk image/src/layer/folder.rs \
    'xattr.starts_with(b"user.") && ' ''
guard layers::owners_are_shifted_and_times_are_kept image/src/layer/folder.rs \
    'u16::try_from(id).map_or(NOBODY, u32::from)' 'id as u32'
guard processes::an_ordinary_user_unpacks_reads_and_removes_closed_files image/src/layer/folder.rs \
    '{ mode | needed }' '{ mode }'
guard escapes::names_that_make_no_sense_are_refused image/src/layer/name.rs \
    'if !path.pop() =>' 'if !path.pop() && false =>'
guard escapes::names_that_make_no_sense_are_refused image/src/layer/name.rs \
    'Some(b"" | b"." | b"..")' 'Some(b"")'
guard escapes::names_that_make_no_sense_are_refused image/src/layer/name.rs \
    'MAX_DEPTH: usize = 256' 'MAX_DEPTH: usize = 999'
guard stack::only_regular_files_of_the_image_are_read image/src/stack.rs \
    'if !found.metadata.is_file() {' 'if false {'
guard stack::only_regular_files_of_the_image_are_read image/src/stack.rs \
    'found.metadata.len() > max_bytes' 'false'
guard stack::links_resolve_inside_the_image image/src/stack.rs \
    'node.merged.extend(is_dir.then_some(layer));' 'node.merged.push(layer);'
guard limits::huge_headers_and_documents_are_refused image/src/tarball/mod.rs \
    'size > MAX_EXTENSION_BYTES' 'false'
guard tar_formats::an_inconsistent_sparse_map_is_refused image/src/tarball/sparse.rs \
    'offset < end || ' ''
guard limits::a_zstd_window_over_32_mib_is_refused image/src/compression.rs \
    'MAX_WINDOW_LOG: u32 = 25' 'MAX_WINDOW_LOG: u32 = 27'
guard limits::memory_stays_under_100_mib_with_many_large_layers image/src/layer/mod.rs \
    '&windows[index % windows.len()]' '&Window::default()'
guard manifests::every_altered_blob_is_refused image/src/layer/mod.rs \
    'blob.verify(size, hasher.into())' 'Ok(())'
guard manifests::wrong_claims_about_sound_blobs_are_refused image/src/layer/mod.rs \
    'verify("a layer'\''s content", layer.diff_id, hasher.into())' 'Ok(())'
guard manifests::every_altered_blob_is_refused image/src/plan.rs \
    'self.verify(bytes.len() as u64, Digest::of(&bytes))?;' ''
guard manifests::wrong_claims_about_sound_blobs_are_refused image/src/plan.rs \
    'size != self.size' 'false'
guard manifests::every_altered_blob_is_refused image/src/registry/mod.rs \
    'image.digest.or(stated)' 'stated'
guard manifests::a_diff_id_cannot_name_another_images_upper_layer image/src/plan.rs \
    'Digest::of(format!("{below} {diff_id}"))' 'if below.is_empty() { diff_id } else { Digest::of(format!("{below} {diff_id}")) }'
guard limits::an_oversized_image_is_refused_before_any_layer_is_fetched image/src/plan.rs \
    'size > limits.max_image_bytes' 'false'
guard limits::there_is_room_for_498_layers image/src/plan.rs \
    'MAX_LAYERS: usize = 498' 'MAX_LAYERS: usize = 499'
guard limits::huge_headers_and_documents_are_refused image/src/plan.rs \
    'MAX_DOCUMENT_BYTES: u64 = 4 << 20' 'MAX_DOCUMENT_BYTES: u64 = 8 << 20'
guard limits::whatever_inflates_past_the_limit_is_refused image/src/budget.rs \
    'self.within_size(add(&self.inflated, bytes))' 'Ok(())'
guard limits::whatever_inflates_past_the_limit_is_refused image/src/budget.rs \
    'self.within_size(add(&self.unpacked, bytes))' 'Ok(())'
guard budget::tests::the_entry_after_the_limit_is_refused image/src/budget.rs \
    'add(&self.entries, entries) > MAX_ENTRIES' 'false'
guard limits::a_pull_stops_before_the_disk_is_full image/src/budget.rs \
    'if fits || disk.f_blocks == 0' 'if true'
guard transport::a_slow_registry_runs_into_the_time_limit image/src/budget.rs \
    'limit.checked_sub(self.started.elapsed())' '(limit * 6).checked_sub(self.started.elapsed())'
guard limits::a_compressed_archive_is_bounded_too image/src/local/archive.rs \
    'budget.inflate(count as u64)?;' ''
guard archives::an_archive_cannot_answer_for_a_registry_digest image/src/manifest.rs \
    'fields.schema_version.is_some()' 'false'
guard archives::an_archive_cannot_answer_for_a_registry_digest image/src/local/mod.rs \
    ' && reference.digest.is_none()' ''
guard logins::a_redirect_keeps_its_query_and_drops_the_login image/src/registry/http.rs \
    'next.origin() == url.origin()' 'true'
guard logins::a_redirect_target_cannot_ask_for_the_login_and_its_query_stays_out_of_errors image/src/registry/http.rs '{reason}", public::authority(url)),' '{reason}", url),'
guard logins::a_redirect_target_cannot_ask_for_the_login_and_its_query_stays_out_of_errors image/src/registry/mod.rs \
    'StatusCode::UNAUTHORIZED && self.is_own(response)' 'StatusCode::UNAUTHORIZED'
guard transport::endless_and_unsafe_redirects_are_refused image/src/registry/http.rs \
    '|target| endpoint.may_visit(target)' '|_| true'
guard logins::a_token_service_must_be_at_a_safe_address image/src/registry/auth.rs \
    '|realm| self.endpoint.may_visit(realm)' '|_| true'
guard registry::endpoint::tests::a_server_cannot_send_us_to_plain_http_or_into_this_machine image/src/registry/endpoint.rs \
    'self.roots.iter().all(is_loopback) && ' ''
guard registry::endpoint::tests::only_loopback_may_be_plain_http image/src/registry/endpoint.rs \
    '(None, true) =>' '(None, _) =>'
guard transport::failing_mirrors_give_way_and_never_see_the_jobs_login image/src/acquire.rs 'match pull_from(mirror, None) {' 'match pull_from({ let mut m = Endpoint::origin(&RegistryRef { registry: host.clone(), ..reference.clone() }, fetch.credentials)?; m.host = mirror.host; m }, None) {'
guard transport::retries_are_bounded_and_spaced_and_only_for_what_may_pass image/src/registry/retry.rs \
    'self.failed >= self.attempts' 'self.failed > self.attempts'
guard cache::pinned_and_running_images_survive_everything image/src/store/evict.rs \
    'Attempt::Busy => Ok(false),' ''
guard cache::pinned_and_running_images_survive_everything image/src/store/evict.rs \
    '!info.pinned && ' ''
guard cache::a_pull_keeps_the_cached_layers_that_it_builds_on image/src/store/evict.rs \
    'if claim.exists() &&' 'if false &&'
guard processes::a_kill_at_each_rename_leaves_the_store_sound image/src/store/evict.rs \
    'self.trim(u64::MAX).ok();' ''
guard processes::concurrent_pulls_download_a_shared_layer_once image/src/store/install.rs \
    'self.wait_for_turn(layers, budget)?;' '();'
guard processes::layers_are_synced_before_they_are_published_and_a_hit_is_cheap image/src/store/install.rs \
    'rustix::fs::syncfs(&last).at("sync", dir)?;' ''
guard cache::newer_formats_and_other_owners_are_refused image/src/store/document.rs \
    'if version > VERSION' 'if version > VERSION + 1'
guard commits::a_link_is_never_followed image/src/pack/mod.rs \
    'OFlags::PATH | OFlags::NOFOLLOW' 'OFlags::PATH'
guard commits::a_fifo_is_not_opened image/src/pack/mod.rs \
    'FileType::Fifo => Some(Kind::Fifo)' 'FileType::Fifo => None'
guard commits::what_an_image_cannot_hold image/src/pack/mod.rs \
    'check_name(path, name)?;' ''
guard commits::an_unreadable_file_is_an_error image/src/pack/mod.rs \
    'let file = content::open(handle).reading(path)?;' 'let Ok(file) = content::open(handle) else { return Ok(()) };'
guard commits::a_commit_is_held_to_the_limits image/src/store/commit.rs \
    'below.len() >= MAX_LAYERS' 'false'
guard commits::only_a_commit_on_host image/src/store/install.rs \
    'over_host: false' 'over_host: true'
guard commits::a_snapshot_stays image/src/store/evict.rs \
    'Kind::Snapshot => false' 'Kind::Snapshot => crowded'
guard agents::an_agents_names_are_its_own image/src/store/install.rs \
    'self.name_path(&name, naming.agent)' 'self.name_path(&name, None)'
guard agents::what_is_anothers image/src/store/agents.rs '!self.holder_path(digest, agent).exists() &&' 'false &&'
guard agents::what_is_anothers image/src/store/catalog.rs \
    'agent.is_none() || self.holders' 'true || self.holders'
guard agents::a_manifest_alone image/src/store/install.rs \
    '.filter(|_| is_open)' ''
guard agents::a_manifest_alone image/src/acquire.rs \
    'Digest::of(manifest), fetch.agent' 'Digest::of(manifest), None'
guard agents::an_agent_uses_the_operators image/src/store/agents.rs \
    'name: "image".into(), ' ''
guard agents::an_image_goes_when image/src/store/evict.rs \
    'image.holders.len() > 1' 'false'
guard logins::an_agent_never_gets_a_saved_login image/src/acquire.rs \
    'saved_logins = fetch.agent.is_none()' 'saved_logins = true'
guard private::a_build_on_a_private image/src/store/commit.rs 'self.is_shareable_base(base)' 'self.is_shareable_base(base).map(|_| true)'
guard upgrade::a_pulled_image_is_kept image/src/store/catalog.rs '&& !self.names.iter().any(hides_a_registrys)' ''
guard private::a_manifest_does_not_open image/src/store/agents.rs 'image.operator.shared || image.holders.contains(&holder)' 'true'
guard private::an_agents_pull_never image/src/store/operator.rs 'agent.is_none() || name.is_needs()' 'true'
guard private::a_build_on_a_snapshot image/src/store/operator.rs 'harmless.extend(layers.next_back())' 'harmless.extend(layers)'
guard private::agents_are_shown image/src/store/usable.rs '&& !is_only_a_files_copy(image)' ''

target=(--package pinfold --test behaviour)
gpu=local/src/gpu
guard gpus::sharing::jobs_and_sessions $gpu/locks.rs 'take(&gpu.id, File::try_lock)' 'take(&gpu.id, File::try_lock_shared)'
guard gpus::sharing::a_parent_and_its_slices $gpu/locks.rs 'take(parent, File::try_lock_shared)' 'take(parent, |_| Ok(()))'
guard gpus::matching::an_entry_that_opens $gpu/nvidia.rs 'shared || nodes.len() != 1' false
guard gpus::clearing::a_query $gpu/clear.rs 'is_smi.then' '(!is_smi).then'
guard gpus::clearing::after_a_crash $gpu/claim.rs 'left_by_a_crash && self' 'false && self'
guard gpus::clearing::a_crashed_sessions_frozen $gpu/clear.rs 'self.outwait_last_sandbox(gpu)?;' ''
guard gpus::clearing::a_device_that_fails $gpu/clear.rs 'None, Some(&why))' 'None, None)'
guard gpus::amd::cards_that_are_reset_together $gpu/amd.rs 'reached.count() == 1' 'reached.count() > 0'
guard gpus::edits::hooks_run_once $launch/devices.rs 'open.push("/dev".as_ref());' ''
guard gpus::edits::permissions_groups $launch/devices.rs 'read_only: true' 'read_only: false'
guard gpus::edits::an_images_links $gpu/place.rs 'is_below(&target, &KERNEL_FOLDERS)' false
guard gpus::edits::an_images_links $launch/builtin.rs 'INIT_PATH.as_ref(), false, MOUNT_ATTR_RDONLY' 'INIT_PATH.as_ref(), false, 0'

far=providers/src
guard providers::engines::docker_confines $far/container/flags.rs '"--network=none", ' '"--network=host", '
guard providers::engines::docker_confines $far/container/flags.rs '"--cap-drop=ALL", ' ''
guard providers::engines::docker_confines $far/container/flags.rs '(!job.writable_root).then' 'job.writable_root.then'
guard providers::engines::docker_confines $far/container/flags.rs '!job.env.contains_key(name)' 'job.env.contains_key(name)'
guard providers::engines::podman_confines $far/container/flags.rs '"--http-proxy=false", ' ''
guard providers::engines::podman_confines $far/container/flags.rs 'limits.pids + 1' 'limits.pids + 99'
guard providers::engines::a_container_that_is_taken $far/container/attached.rs 'if status != 0 {' 'if false {'
guard providers::cloud::cloudflare $far/terms.rs '!self.may_lack(request, **guard)' 'false && self.holds(**guard)'
guard providers::cloud::cloudflare $far/terms.rs '!is_stated && (' '(is_stated || true) && ('
guard providers::cloud::daytona $far/daytona.rs '*own != about[term]' 'own.is_null()'
guard providers::contract::remote $far/notes.rs 'let _ = spawn(FLAG, state, &self.id, Stdio::null());' ''
guard providers::remote::a_sandbox_goes $far/lib.rs 'notes::sweep(state);' ''
guard providers::remote::another_pinfolds $far/vouch.rs '!own.eq_ignore_ascii_case(&signer)' 'own.is_empty()'
guard providers::remote::a_job_whose_server engine/src/ledger/holds.rs 'outcome.is_in_doubt()' false
guard providers::remote::a_slow_or_broken $far/ci.rs 'Retry::IfUnheard' 'Retry::Always'
guard server::delegate::a_delegate_key_opens server/src/agent.rs 'request.uri().path() == "/v1/delegate"' true
guard providers::router::the_best engine/src/router.rs 'caller.check_provider(id)?;' ''
guard providers::dvm::a_job_is_paid $far/dvm/wire.rs 'env: BTreeMap::new(), ..job' '..job'
guard providers::dvm::a_job_is_paid $far/dvm/market.rs 'if millisats > bid' 'if millisats > 99 * bid'
guard providers::dvm::another_kind $far/dvm/market.rs '*amount <= self.owed' '*amount > 0'
guard providers::dvm::a_rate $far/dvm/relays.rs 'event.verify().is_ok()' 'event.verify_id()'

guard fleet::faults::a_dead_or_cut_off volume/src/history.rs '(fence.admit)(&commit.info(self))' 'Result::Ok(drop(&fence.admit))'
guard fleet::faults::a_dead_or_cut_off volume/src/lease.rs 'fence.holder == claim.holder' 'fence.holder.is_empty()'
guard fleet::tasks::a_runner_that_cannot volume/src/catalog.rs '!record.stores.iter().all(is_listed)' 'record.stores.iter().all(is_listed)'
guard fleet::tasks::nothing_private fleet/src/runner/job.rs '{submitter} {}' '{}'
guard fleet::tasks::nothing_private fleet/src/parcel.rs 'options.agent.clone()' None
guard fleet::money::a_bill fleet/src/audit.rs '== Some(digest)' '.or(Some(digest)).is_some()'

target=(--package pinfold-fleet --lib)
rules=fleet/src/dispatcher
guard nothing_forged fleet/src/identity.rs 'if !is_signed(' 'if false && !is_signed('
guard nothing_forged $rules/mod.rs '_ if !self.seen' '_ if false && !self.seen'
guard nothing_forged $rules/mod.rs 'self.height - height > TRANSACTION_BLOCKS' false
guard nothing_forged $rules/mod.rs 'params.block_ms * 3 / 4' 0
guard nothing_forged $rules/charter.rs '< self.threshold' '< 1'
guard a_lost_attempt $rules/assignment.rs 'task.running().any' 'task.attempts.iter().any'
guard only_an_admitted_key $rules/assignment.rs 'is_signed(&key.to_string(), &text, signature)' 'is_signed(&key.to_string(), &text, signature) || true'
guard each_row $rules/billing.rs 'used.unwrap_or(limit).min(limit)' 'used.unwrap_or(0).min(limit)'
guard money_is_conserved $rules/settlement.rs 'self.bank.burned += settlement.burned;' ''

target=(--package pinfold --test behaviour)
approving=dashboard::routes::only_an_operator
watching=dashboard::routes::an_agent_watches
busy=dashboard::browser::a_busy_server
page=server/src/dashboard
guard $approving server/src/api/approvals.rs 'if !viewer.is_operator' 'if false'
guard $approving server/src/api/approvals.rs 'if approve &&' 'if false &&'
guard $approving server/src/api/approvals.rs 'viewer.is_operator ||' 'true ||'
guard $watching server/src/viewer.rs 'key.operator' '!key.agent.is_empty()'
guard $watching server/src/viewer.rs 'if self.is_operator' 'if true'
guard $watching server/src/viewer.rs 'match self.is_operator' 'match true'
guard $watching server/src/runs.rs 'scope.is_none() ||' 'true ||'
guard $watching server/src/history/overview.rs '"agent = ?1"' '"?1 NOT NULL"'
guard $busy engine/src/router.rs 'caller.check_provider(own.id()).is_ok()' 'caller.check_provider(own.id()).is_ok() || true'
guard $busy $page/output.js 'piece.textContent' 'piece.innerHTML'
guard $busy $page/output.js 'this.#trim();' ''
guard dashboard::browser::a_new_server $page/mod.rs "require-trusted-types-for 'script';" ''
guard dashboard::routes::the_page $page/mod.rs "frame-ancestors 'none';" ''
guard server::keys::an_e2b_key pinfold/src/cli/key.rs 'origin.chars().all(is_plain)' 'origin.chars().any(is_plain)'

e2b=server/src/e2b
opening=e2b::keys_tokens
guard $opening $e2b/envd/access.rs '|token| is_same(token, sent)' '|_| sent.len() < 99'
guard $opening $e2b/envd/access.rs 'is_same(&BASE64_STANDARD_NO_PAD.encode(hash), sent)' 'BASE64_STANDARD_NO_PAD.encode(hash).len() == sent.len()'
guard $opening $e2b/envd/access.rs '*time < now_ms() / 1000' '*time < 0 * now_ms()'
guard $opening $e2b/envd/access.rs 'service.keys.get(&key)?' 'service.keys.get(&key)?.or(sandboxes.service.keys.list()?.pop())'
guard $opening $e2b/sandboxes.rs 'agent.session(id)' 'agent.service.engine.session(id, None)'
guard $opening $e2b/envd/transfer.rs '{ MAX_FILES } else { 1 }' '{ MAX_FILES } else { 2 }'
guard e2b::policy_and $e2b/envd/entries.rs 'visit.agent.caller()?.bound(session.files()?)' 'visit.agent.caller().and(session.files())?'
guard e2b::network_rules egress/src/gate.rs '!rules.contains(&route.rule)' false
guard e2b::network_rules egress/src/connection.rs '() = connection.route.until_shut() => None,' ''
guard e2b::network_rules local/src/session/requests.rs 'self.spec.job = job;' ''
guard e2b::a_sandbox_outlives local/src/session/supervisor.rs 'self.keep_deadline();' 'self.deadline = None;'
guard e2b::both_sdks local/src/session/files.rs 'bytes > MAX_ATTRIBUTE_BYTES' 'bytes > 999 * MAX_ATTRIBUTE_BYTES'

guard builtin::images::an_images_links local/src/layout.rs 'let target = match nested {' 'let target = match nested.filter(|_: &PathBuf| false) {'
guard builtin::images::no_home_or_path local/src/skeleton.rs '.find(is_astray)' '.find(is_astray).filter(|_| false)'
guard volumes::stores::a_store_can_neither $volume/stores/mod.rs 'holders.len() > self.coding.parity' true
guard volumes::stores::a_store_can_neither $volume/stores/folder.rs 'OFlags::NOFOLLOW | OFlags::NOCTTY' 'OFlags::NOCTTY'
guard manifests::files::no_token_or_link pinfold/src/manifests/outputs.rs '|| is_in_git(path.as_ref())' ''
guard containers::shell::open_files containers/src/mount/room.rs '*sum <= MAX_HELD_BYTES' '*sum < u64::MAX'
guard containers::shell::an_agent_that_is containers/src/files.rs 'self.tree.caller()?.check_writable()?;' ''
guard server::limits::an_agent_that_reads server/src/turn.rs 'json.len() > LARGE_BYTES' 'json.len() > LARGE_BYTES << 20'
guard builtin::cleanup::ctrl_z $launch/mod.rs 'let _delay = StopDelay::new();' 'StopDelay::new();'
guard volumes::stores::a_store_can_neither $volume/history.rs 'later_copies > self.stores.coding.parity' 'later_copies > 0'
guard receipts::a_session_does pinfold/src/cli/verify.rs "task_id.contains('-')" 'task_id.is_empty()'

guard $isolation::openat2_cannot sandbox/init/broker/helper.rs 'SET_ID_BITS: usize = 0o6000' 'SET_ID_BITS: usize = 0'
guard $isolation::openat2_cannot sandbox/init/broker/helper.rs 'ends_with(b"/mem")' 'ends_with(b"/none")'
guard $isolation::openat2_cannot sandbox/init/broker/mod.rs 'FAIL_WITH | sys::EBUSY' 'FAIL_WITH & 0 | ALLOW'
guard $isolation::openat2_cannot sandbox/init/broker/mod.rs 'sys::RLIMIT_LOCKS)? == 0' 'sys::RLIMIT_LOCKS)? == 1'
guard builtin::files::a_setuid_file local/src/layout.rs 'about.mode() & 0o6000 != 0' false

guard sessions::output::the_client_that_started engine/src/log.rs 'cursor.unwrap_or(u64::MAX)' 'cursor.map_or(u64::MAX, |_| u64::MAX)'
guard sessions::output::a_starter_that_never engine/src/session/starts.rs 'from_secs(10)' 'from_secs(999)'
guard sessions::ended::an_agents_oldest engine/src/session/ended.rs 'settings.ended_bytes());' 'settings.ended_bytes() * 99);'
guard sessions::ended::commands_go engine/src/session/ended.rs '!folder.join(DROPPED).exists()' true
guard sessions::full_disk::a_session engine/src/session/reserved.rs '64 << 10' 0
guard sessions::starting::a_command $session/starting.rs 'report.wait(Duration::ZERO)' 'report.wait(Duration::from_secs(60))'
guard sessions::command_line::stop_does_not $session/stop.rs 'if !has_heartbeat()' 'if !has_heartbeat() || true'

guard network::names::listing_one net/src/addresses.rs 'reaches_this_machine(address).unwrap_or(true)' 'reaches_this_machine(address).is_err()'
guard network::secrets::a_download_that $gate/redact.rs 'if self.is_download {' 'if self.is_download && false {'
guard network::secrets::a_download_that $gate/redact.rs '|| is_file(&reply)' '|| is_file(&reply) && false'
guard network::secrets::a_login_that $gate/redact.rs '(0..3).map' '(0..0).map'
guard network::secrets::a_websocket $gate/websocket.rs 'if redactor.take_found()' 'if redactor.take_found() && false'
guard network::secrets::a_short_value engine/src/secrets.rs 'MIN_SECRET_BYTES: usize = 8' 'MIN_SECRET_BYTES: usize = 1'
guard network::limits::slow_readers $gate/rationed.rs 'BUDGET_BYTES: usize = 256 << 10' 'BUDGET_BYTES: usize = 256 << 20'
guard network::inspection::a_short_secret $gate/redact.rs 'MIN_ENCODED_BYTES: usize = 8' 'MIN_ENCODED_BYTES: usize = 1'

guard containers::identity::nothing_but engine/src/auth/identity.rs 'check_challenge(challenge)?;' 'let _ = check_challenge(challenge);'
guard containers::tree::a_request_for_the containers/src/request.rs 'if job.egress_rules().is_empty()' 'if false'

guard providers::cloud::no_command $far/cloudflare.rs '[ -e {MARKER} ] ||' '[ {MARKER} ] ||'
guard providers::cloud::an_idle $far/session/keeper.rs 'keeper.keep_awake(interval)' 'keeper.keep_awake(interval * 9999)'
guard providers::dvm::a_wallets_error $far/dvm/wallet.rs 'REFUSALS.contains(&&*error.code)' '!REFUSALS.is_empty()'
guard providers::dvm::a_quote_must $far/dvm/market.rs 'if with_fee_reserve(millisats) > bid' 'if false'

guard server::delegate::only_a_delegate_key server/src/agent.rs 'find_delegate(token.as_bytes())' 'find(token.as_bytes())'
guard server::delegate::a_delegate_key_opens server/src/agent.rs 'key.delegate && !is_delegation' 'key.delegate && false'
guard server::delegate::a_delegate_key_cannot server/src/api/delegate/mod.rs 'viewer.is_delegate &&' 'false &&'
guard server::delegate::a_job_that_still_waits server/src/api/delegate/mod.rs '|_| submitted.is_new' '|_| false'
guard server::operation::plain_http server/src/net/listener.rs 'tls.is_some() || options.behind_tls_proxy' true
guard server::artifacts::an_artifact_that_cannot server/src/history/claims.rs 'claimed.saturating_add(bytes) <= limit' true
guard server::artifacts::streams_that_cannot server/src/history/retention.rs 'self.claims.covers(id)' false
guard server::artifacts::an_artifact_is_evicted server/src/history/mod.rs 'history.renew_claims()' 'Ok(())'
guard server::memory::twenty server/src/jobs/mod.rs 'Some(&self.uploads)' None
guard server::memory::a_large_outcome server/src/history/kept.rs 'tail.starts_with(LAST_KEY) && tail.ends_with(ENDING)' '!tail.is_empty()'
guard server::artifacts::a_patch_that_only server/src/history/claims.rs '.filter(|claim| claim.agent == agent);' '.filter(|_| !agent.is_empty());'
guard server::sessions::a_fork_that_waits server/src/sessions.rs 'control: client, ..' 'control: Control::default(), ..'

guard mcp::handles::two_conversations $mcp/http/mod.rs 'format!("sbx_{}", new_id())' '"sbx_".into()'
guard mcp::handles::a_call_with_no_revision $mcp/http/mod.rs 'self.name.clone().map(Place::Named)' 'Some(Place::Named(self.name.clone().unwrap_or("default".into())))'


guard volumes::fsync::every_kind $volume/fuse/requests.rs 'handle == DIRECT && synchronous' 'handle == DIRECT && synchronous && false'
guard volumes::fsync::a_synced_files $volume/fuse/mod.rs 'is_synced == Ok(true)' 'is_synced == Ok(true) && false'
guard volumes::fsync::a_power_cut $volume/journal/file.rs 'self.file.sync_data()' 'Ok(())'
guard volumes::fsync::a_journal_holds $volume/journal/file.rs '.seal(nonce, &mut self.buffer[start..])' '.seal(nonce, &mut self.buffer[start..].to_vec())'
guard volumes::fsync::a_journal_that_a_commit $volume/journal/recovery.rs 'origin.clock >= self.clock' 'origin.clock >= self.clock && false'
guard volumes::fsync::a_failed_final $volume/lease.rs 'if !self.journal_path(id).exists()' 'if true'
guard volumes::fsync::what_another $volume/graft.rs 'base == Some(theirs)' true
guard volumes::space::an_agents_jobs $volume/quota.rs 'pending > room' 'pending > room && false'
guard volumes::space::names_count $volume/sync.rs '+ names + more' '+ names * 0 + more'
guard volumes::stores::a_link_that $volume/stores/folder.rs 'OFlags::NOFOLLOW | OFlags::NOCTTY' 'OFlags::NOCTTY'
guard volumes::history::a_commit_from $volume/stores/recent.rs 'lasts.await? == Some(true)' 'lasts.await?.is_some()'
guard volumes::s3::a_slow_store $volume/stores/http.rs 'sending.sent(piece.len());' 'let _ = &sending;'
guard volumes::s3::a_kill_during $volume/attachment.rs 'is_slow && shared' 'is_slow && false && shared'
guard volumes::fsync::a_journal_brings $volume/journal/salvage.rs '!packer.has_added(blob)' 'false && !packer.has_added(blob)'
guard volumes::space::a_recovery_that $volume/journal/recovery.rs 'packer.discard()' '()'

guard registry::keeping::a_build image/src/store/catalog.rs '&& !self.operator.kept' ''
guard registry::keeping::the_name_inside image/src/acquire.rs 'if naming.keep {' 'if true {'
guard registry::agents::an_agent_sends_nothing local/src/images.rs 'options.agent.is_some().then_some' 'false.then_some'
guard registry::agents::a_pull_connects image/src/registry/http.rs 'builder = builder.resolve_to_addrs(name, addresses);' ''
guard registry::agents::an_image_pulled_with_a_login image/src/store/install.rs '&& !source.used_login()' ''
guard registry::agents::an_image_pulled_with_a_login engine/src/policy/images.rs 'own.chooses_images() && ' ''

guard manifests::needs::an_agent_runs_anothers image/src/store/commit.rs '&& !commit.name.is_some_and(RegistryRef::is_needs)' ''
guard manifests::permissions::files_need pinfold/src/manifests/permissions.rs 'call.workspace.is_none()' 'false'
guard manifests::permissions::a_host_needs pinfold/src/manifests/permissions.rs 'policy.allowed_hosts.is_some() && ' 'policy.allow_network && '
guard manifests::permissions::a_home_folder pinfold/src/manifests/permissions.rs '!holds_a_home(&folder)' 'true'
guard manifests::files::a_folder_of_outputs pinfold/src/manifests/outputs.rs 'self.check(&path).map_err(io::Error::other)?;' ''

guard agents::providers::every_provider engine/src/router.rs 'caller.check_delegation(id, self.settings.providers.get(id))?;' ''
guard agents::providers::a_provider_without providers/src/delegate.rs '!offer.prices.is_free() ||' 'true ||'
guard agents::providers::a_paid_provider_needs engine/src/policy/providers.rs 'kind.is_paid() &&' 'false &&'
guard agents::providers::a_paid_provider_draws engine/src/admission.rs 'on_credit: caller.needs_login(self.settings.providers.get(provider.id())),' ''
guard agents::providers::an_engine engine/src/policy/providers.rs 'is_engine && self' 'false && self'
guard agents::limits::policy_bounds engine/src/policy/limits.rs 'policy.max_pids.into()' 'u64::MAX'
guard agents::limits::policy_can_refuse engine/src/policy/mod.rs 'job.writable_root && !writable_root' false
guard agents::limits::an_agents_sandboxes sandbox/src/cgroup/group.rs '&max_pids.to_string()' '"max"'
guard agents::approvals::an_approver engine/src/approval/description.rs 'lines.add_other_fields(job);' ''
guard agents::approvals::piped_input engine/src/ledger/reserve.rs '"preparing"' '"waiting"'
guard agents::full_disk::the_ledger engine/src/ledger/holds.rs 'self.has_ending.store(true, Relaxed);' ''
guard agents::budget::traffic local/src/meter.rs 'egress_bytes: self.egress_bytes,' ''
guard agents::keys::a_repeat_fails engine/src/repeat.rs 'if has_exact_stdout(&outcome)' 'if true'

guard steps::repos::changes_in_a_submodule engine/src/steps/patch.rs 'self.check_submodules(&submodules)?;' ''

guard fleet::policy::a_runner_refuses engine/src/policy/mod.rs 'unwrap_or(!self.is_fleet_task())' 'unwrap_or(true)'
guard fleet::policy::governors fleet/src/runner/job.rs '_ if cap == 0' '_ if true'

guard providers::engines::an_engine_gives_root $far/terms.rs ' && !endangers_host;' ' && (!endangers_host || true);'
guard providers::engines::an_engine_gives_root $far/container/mod.rs '|bind| bind.writable' '|_| false'
guard providers::dvm::a_paid_job providers/src/dvm/seller.rs 'self.engine.ensure_image(' 'self.engine.pull('
