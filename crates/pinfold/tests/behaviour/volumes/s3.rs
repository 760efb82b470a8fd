//! Stores on moto's S3 server, on loopback.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::rig::volume::{MOUNT, files_below};
use crate::rig::{Ran, Rig, eventually, image, with_input};

/// The server makes a bucket and a login, and from then on checks every request's signature.
const SERVER: &str = "
import boto3, json, logging, sys
from moto.server import ThreadedMotoServer
logging.disable()
server = ThreadedMotoServer('127.0.0.1', 0, verbose=False); server.start()
url = 'http://127.0.0.1:%d' % server.get_host_and_port()[1]
client = lambda name: boto3.client(name, 'us-east-1', endpoint_url=url, aws_access_key_id='x', aws_secret_access_key='x')
client('s3').create_bucket(Bucket='bucket')
iam = client('iam'); iam.create_user(UserName='u')
policy = {'Version': '2012-10-17', 'Statement': [{'Effect': 'Allow', 'Action': 's3:*', 'Resource': '*'}]}
iam.put_user_policy(UserName='u', PolicyName='p', PolicyDocument=json.dumps(policy))
key = iam.create_access_key(UserName='u')['AccessKey']
print(url, key['AccessKeyId'] + ':' + key['SecretAccessKey'], flush=True)
sys.stdin.read()";

struct Moto {
    process: Child,
    url: String,
}

impl Moto {
    fn start(rig: &Rig, secret: &str) -> Self {
        let mut command = Command::new(format!("{}/s3/bin/python", image::fixtures()));
        command
            .env_clear()
            .env("INITIAL_NO_AUTH_ACTION_COUNT", "4")
            .env("AWS_EC2_METADATA_DISABLED", "true");
        let mut process = command
            .args(["-c", SERVER])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("run scripts/fixtures first");
        let line = BufReader::new(process.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let (url, login) = line.split_once(' ').unwrap();
        with_input(&mut rig.pinfold(&format!("secret set {secret}")), login.as_bytes()).ok();
        Self { process, url: format!("endpoint={url}&secret={secret}") }
    }

    /// Puts a slow relay in front of the server, over which all connections together send 64 KiB in each `pause`.
    /// Gives the store's parameters, and the start of each request that has passed.
    fn behind_link(&self, pause: Duration) -> (String, Arc<Mutex<Vec<String>>>) {
        let server = self.url.split(['/', '&']).nth(2).unwrap().to_owned();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = self.url.replace(&server, &listener.local_addr().unwrap().to_string());
        let requests = Arc::<Mutex<Vec<String>>>::default();
        let link = requests.clone();
        thread::spawn(move || {
            for mut client in listener.incoming().flatten() {
                let (mut server, link) = (TcpStream::connect(&server).unwrap(), link.clone());
                let (mut from, mut to) = (server.try_clone().unwrap(), client.try_clone().unwrap());
                thread::spawn(move || {
                    io::copy(&mut from, &mut to).and_then(|_| to.shutdown(Shutdown::Write))
                });
                thread::spawn(move || {
                    let mut buffer = [0; 64 << 10];
                    while let Ok(count @ 1..) = client.read(&mut buffer) {
                        let mut link = link.lock().unwrap();
                        link.push(String::from_utf8_lossy(&buffer[..count.min(300)]).into_owned());
                        thread::sleep(pause * count as u32 / buffer.len() as u32);
                        drop(link);
                        let _ = server.write_all(&buffer[..count]);
                    }
                });
            }
        });
        (url, requests)
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process), signal).unwrap();
    }
}

impl Drop for Moto {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

#[test]
fn six_stores_on_two_servers_work_on_while_one_hangs() {
    let rig = Rig::new();
    let (large, small) = (Moto::start(&rig, "large"), Moto::start(&rig, "small"));
    let stores: String = (0..6)
        .map(|n| {
            format!(" --store s3://bucket/{n}?{}", if n < 2 { &small.url } else { &large.url })
        })
        .collect();
    rig.volume(&format!("create v{stores}")).ok();
    let fill = "head -c 9000000 /dev/urandom >large-$$; for n in $(seq 200); do seq $n >$n; done; sha256sum *";
    let hashes = rig.in_volume("", fill).ok();

    small.signal(Signal::STOP);
    assert_eq!(rig.in_volume(":ro", "sha256sum *").ok(), hashes);
    let degraded = rig.in_volume("", fill);
    assert!(degraded.volumes[0].degraded);
    small.signal(Signal::CONT);
    rig.volume("repair v").ok();
    assert!(!rig.volume("gc v --keep 0").ok().contains(" 0 packs"));
    assert_eq!(rig.in_volume(":ro", "sha256sum *").ok(), degraded.ok());

    let mut job = rig.start(&format!("--volume v -w {MOUNT}"), "head -c 1 large-* >/dev/null; ready; read _; cat large-* >/dev/null & sleep 0.5; echo x >new; kill -0 $! && echo reading || echo waited");
    large.signal(Signal::STOP);
    job.child.stdin.as_mut().unwrap().write_all(b"\n").unwrap();
    assert_eq!(job.line(), "reading", "a write does not wait behind a read");
    large.signal(Signal::CONT);
    job.outcome();
    assert_eq!(rig.get("new"), "x\n");

    with_input(&mut rig.pinfold("secret set large"), b"wrong:hunter2").ok();
    assert!(!rig.volume("ls v").error("store-unavailable").contains("hunter2"));
}

#[test]
fn a_slow_store_is_waited_for_while_the_upload_advances() {
    let rig = Rig::new();
    let moto = Moto::start(&rig, "login");
    // One pack alone takes 35 s.
    let (url, _) = moto.behind_link(Duration::from_millis(312));
    rig.volume(&format!("create v --store s3://bucket/slow?{url}")).ok();
    let hash = rig.in_volume("", "head -c 7340032 /dev/urandom >f && sha256sum f").ok();
    assert!(files_below(&rig.path("home/volumes/_operator/v/journals")).is_empty());
    assert_eq!(rig.in_volume(":ro", "sha256sum f").ok(), hash);
}

#[test]
fn a_kill_during_a_slow_final_sync_loses_nothing() {
    let rig = Rig::new();
    let moto = Moto::start(&rig, "login");
    rig.volume(&format!("create v --store s3://bucket/slow?{}", moto.url)).ok();
    let mut job = rig.start(&format!("--volume v -w {MOUNT}"), "ready; cat; echo kept >f");
    moto.signal(Signal::STOP);
    drop(job.child.stdin.take());
    let journals = || files_below(&rig.path("home/volumes/_operator/v/journals"));
    eventually("it is in the journal", || journals().iter().any(|path| path.extension().is_none()));
    drop(job);
    moto.signal(Signal::CONT);
    assert_eq!(rig.get("f"), "kept\n");
}

#[test]
fn a_put_lists_only_recent_commits_and_still_finds_another_machines() {
    let (rig, other) = (Rig::new(), Rig::new());
    let moto = Moto::start(&rig, "login");
    let (url, requests) = moto.behind_link(Duration::ZERO);
    rig.volume(&format!("create v --store s3://bucket/v?{url}")).ok();
    rig.host("cp").arg("-a").args([rig.path("home"), other.path("home")]).ok();
    other.volume("rm v --forget").ok();
    with_input(&mut other.volume("import"), rig.volume("export v").ok().as_bytes()).ok();
    for path in ["a", "b", "c"] {
        rig.put(path, "");
    }
    other.put("d", "");
    requests.lock().unwrap().clear();
    rig.put("e", "");
    let mut listings = requests.lock().unwrap().clone();
    listings.retain(|request| request.contains("list-type") && request.contains("commits"));
    assert!(
        !listings.is_empty() && listings.iter().all(|request| request.contains("start-after")),
        "{listings:?}"
    );
    assert_eq!(other.in_volume("", "ls").ok(), "a\nb\nc\nd\ne\n");
}
