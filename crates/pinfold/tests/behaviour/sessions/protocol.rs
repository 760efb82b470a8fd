//! The session protocol over a stream that passes no descriptors, and waiting for a session under tokio.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use pinfold::{
    Error, Exec, Output, Pinfold, Result, Session, SessionState, Status, Until, Writing,
};
use pinfold_engine::{ChangeKind, feed};
use pinfold_session::{
    AsyncInput, AsyncOutput, AsyncWatch, Connector, SessionClient, SessionRequest, bridge, serve,
    wait_for_outcome,
};
use tokio::runtime::{Builder, Runtime};
use tokio::time::timeout;

use crate::rig::{Ran, Rig};

const TIMEOUT: Duration = Duration::from_secs(30);

/// Serves a session over streams in memory, whose buffers are smaller than most frames. It refuses pauses.
struct InMemoryServer {
    runtime: Runtime,
    pinfold: Pinfold,
    id: String,
}

impl Connector for InMemoryServer {
    fn connect(&self) -> Result<OwnedFd> {
        let (for_client, for_server) = tokio::io::duplex(1000);
        let authorize = |request: &SessionRequest| match request {
            SessionRequest::Pause => Err(Error::new("policy-denied", "no pauses", "ask nicely")),
            _ => Ok(()),
        };
        self.runtime.spawn(serve(self.pinfold.session(&self.id)?.into(), for_server, authorize));
        Ok(bridge(self.runtime.handle(), for_client).unwrap())
    }
}

fn served(rig: &Rig, id: &str) -> Arc<dyn Session> {
    let runtime = Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
    let server = InMemoryServer { runtime, pinfold: rig.library(), id: id.to_owned() };
    Arc::new(SessionClient::connect(Arc::new(server)).unwrap())
}

fn current_thread_runtime() -> Builder {
    let mut builder = Builder::new_current_thread();
    builder.enable_all();
    builder
}

#[test]
fn commands_input_and_output_travel_over_a_plain_stream() {
    let rig = Rig::new();
    rig.write("home/config.toml", "[sessions]\nlog_size = '256K'\n");
    let local = rig.session("");
    let session = served(&rig, &local.id);
    assert_eq!(session.run(&Exec::shell("echo hello")).unwrap().ok(), "hello\n");

    // There is far more than the log keeps, so the command must wait for the reader that started it.
    let data: Vec<u8> = (0..2_000_000u32).map(|n| (n % 251) as u8).collect();
    let cat = session.start(&Exec { stdin: true, ..Exec::new(["cat"]) }).unwrap();
    let mut reader = session.output(&cat.id, 0, Until::Ended).unwrap();
    feed(session.clone(), cat, Box::new(io::Cursor::new(data.clone())));
    std::thread::sleep(Duration::from_millis(500));
    let mut echoed = Vec::new();
    let outcome = loop {
        match reader.next(TIMEOUT).unwrap().unwrap() {
            Output::Data { bytes, .. } => echoed.extend(bytes),
            Output::End(outcome) => break outcome.unwrap(),
            gap => panic!("{gap:?}"),
        }
    };
    assert!(echoed == data && outcome.status == Status::Completed);

    let sleeper = session.start(&Exec::new(["sleep", "99"])).unwrap();
    assert_eq!(session.wait(&sleeper.id, Duration::from_millis(50)), Ok(None));
    assert_eq!(session.processes().unwrap()[0].command, sleeper.id);
    session.cancel(&sleeper.id, 15).unwrap();
    assert_eq!(session.wait(&sleeper.id, TIMEOUT).unwrap().unwrap().status, Status::Cancelled);
    assert_eq!(session.commands().unwrap().len(), 3);
    assert_eq!(session.command("9").unwrap_err().code, "no-such-command");

    assert_eq!(session.pause().unwrap_err().code, "policy-denied");
    assert_eq!(session.snapshot(Some(&"work:v1".parse().unwrap())).unwrap().names.len(), 1);
    assert_eq!(session.stop(false).unwrap().status, Status::Completed);
    assert_eq!(session.info().unwrap().state, SessionState::Ended);
    assert_eq!(session.start(&Exec::shell("true")).unwrap_err().code, "session-ended");
}

#[test]
fn files_and_watches_travel_over_a_plain_stream() {
    struct Broken;
    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::ErrorKind::BrokenPipe.into())
        }
    }

    let rig = Rig::new();
    let local = rig.session("--disk 8M");
    let session = served(&rig, &local.id);
    let mut watch = session.watch("/workspace".as_ref(), true).unwrap();
    let mut files = session.files().unwrap();
    let name = Path::new(OsStr::from_bytes(b"not-utf-8-\xff"));
    let data = vec![7; 300_000];
    assert_eq!(files.write(name, Writing::default(), &mut &data[..]).unwrap().size_bytes, 300_000);
    let change = std::iter::repeat_with(|| watch.next(TIMEOUT).unwrap()).flatten().next().unwrap();
    assert_eq!((&*change.path, change.kind), (name, ChangeKind::Created));

    let mut half = b"half".chain(Broken);
    assert_eq!(files.write(name, Writing::default(), &mut half).unwrap_err().code, "io");
    let mut endless = io::repeat(1);
    assert_eq!(files.write(name, Writing::default(), &mut endless).unwrap_err().code, "disk-full");
    let mut too_small = [0; 10];
    assert_eq!(files.read(name, 0, None, &mut &mut too_small[..]).unwrap_err().code, "io");
    files.append(name, b"end").unwrap();
    let mut read = Vec::new();
    assert_eq!(files.read(name, 0, None, &mut read), Ok(300_003));
    assert!(read == [&data[..], b"end"].concat());

    files.make_link("link".as_ref(), name).unwrap();
    let listed = files.list(".".as_ref()).unwrap();
    assert_eq!((listed[0].link_target.as_deref(), &*listed[1].name), (Some(name), name));
    files.remove(name, false).unwrap();
    assert_eq!(files.stat("link".as_ref(), true).unwrap_err().code, "file-not-found");
}

#[test]
fn a_local_watch_that_does_not_wait_has_every_earlier_change() {
    let rig = Rig::new();
    let session = rig.session("");
    let mut watch = session.handle().watch("/workspace".as_ref(), false).unwrap();
    for round in 0..5 {
        session.sh("", &format!("mkdir a{round}; sleep 0.01; mkdir b{round}")).ok();
        assert_eq!(watch.next(Duration::ZERO).unwrap().len(), 2);
    }
}

#[test]
fn hundreds_of_waits_need_only_a_few_threads() {
    let rig = Rig::new();
    let local = rig.session("");
    let session: Arc<dyn Session> = local.handle().into();
    let command = local.start("-i", "ready; read go; echo done");
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    let count_thread = || {
        THREADS.fetch_add(1, SeqCst);
    };
    let runtime = current_thread_runtime().on_thread_start(count_thread).build().unwrap();
    runtime.block_on(async {
        let wait = |_| {
            let (session, command) = (session.clone(), command.clone());
            tokio::spawn(async move { wait_for_outcome(session, &command).await })
        };
        let waits: Vec<_> = (0..200).map(wait).collect();
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert!(waits.iter().all(|wait| !wait.is_finished()));
        session.close_input(&command).unwrap();
        for wait in waits {
            assert_eq!(timeout(TIMEOUT, wait).await.unwrap().unwrap().unwrap().ok(), "done\n");
        }
    });
    assert!(THREADS.load(SeqCst) < 50, "{THREADS:?}");
}

/// With one blocking thread, a wait that held it would stall all the others.
#[test]
fn output_input_and_watches_are_awaited_without_a_thread_and_survive_a_cancel() {
    let rig = Rig::new();
    let local = rig.session("");
    let handles: [Arc<dyn Session>; 2] = [local.handle().into(), served(&rig, &local.id)];
    for (index, session) in handles.iter().enumerate() {
        let script = format!("sleep 1; wc -c; touch made-{index}");
        let command = session.start(&Exec { stdin: true, ..Exec::shell(&script) }).unwrap().id;
        let mut output = AsyncOutput::new(session.output(&command, 0, Until::Ended).unwrap());
        let mut input = AsyncInput::new(session.input(&command).unwrap());
        let mut watch = AsyncWatch::new(session.watch("/workspace".as_ref(), false).unwrap());
        let runtime = current_thread_runtime().max_blocking_threads(1).build().unwrap();
        let scenario = async {
            let brief = Duration::from_millis(100);
            assert!(timeout(brief, output.next()).await.is_err());
            assert!(timeout(brief, watch.next()).await.is_err());
            input.write_all(&vec![0; 1_000_000]).await.unwrap();
            drop(input);
            session.close_input(&command).unwrap();
            let (changes, printed) = tokio::join!(watch.next(), output.next());
            assert_eq!(changes.unwrap()[0].path, Path::new(&format!("made-{index}")));
            assert!(matches!(printed, Ok(Output::Data { bytes, .. }) if bytes == b"1000000\n"));
        };
        runtime.block_on(async { timeout(TIMEOUT, scenario).await }).unwrap();
    }
}
