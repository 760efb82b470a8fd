//! Stores on moto's S3 server, on loopback.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::rig::volume::MOUNT;
use crate::rig::{Ran, Rig, image, with_input};

/// It makes a bucket and a login, and from then on checks every request's signature.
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
