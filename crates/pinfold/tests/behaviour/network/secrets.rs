//! Secrets that a job can use but not read.

use std::os::unix::fs::MetadataExt;

use super::{denials, online_rig};
use crate::rig::tmux::Tmux;
use crate::rig::{Ran, Rig, binary, image, outcome, with_input};

const SECRET_VALUE: &str = "sk-7f3a9c1e5b2d";
const SECRET_FLAG: &str = "--secret KEY=key@api.test";

impl Rig {
    pub(crate) fn set_secret(&self, name: &str, value: &str) {
        with_input(
            &mut self.pinfold(&format!("secret set {name}")),
            format!("{value}\r\n").as_bytes(),
        )
        .ok();
    }
}

fn rig_with_secret() -> Rig {
    let rig = online_rig();
    rig.set_secret("key", SECRET_VALUE);
    rig
}

#[test]
fn the_store_lists_and_removes_but_never_shows() {
    let rig = Rig::new();
    rig.write("home/secrets/old.json", r#"{"version":1,"value":"kept-from-before"}"#);
    rig.set_secret("key", SECRET_VALUE);
    let listing = rig.pinfold("secret ls").ok() + &rig.pinfold("secret ls --json").ok();
    assert!(listing.contains("key") && listing.contains("old"), "{listing}");
    assert!(!listing.contains(SECRET_VALUE));
    assert_eq!(rig.path("home/secrets/key.json").metadata().unwrap().mode() & 0o777, 0o600);
    assert!(rig.sh("--secret KEY=old@api.test", "echo $KEY").ok().starts_with("pinfold-secret-"));

    assert!(
        !rig.pinfold(&format!("secret set key {SECRET_VALUE}"))
            .error("invalid-secret")
            .contains(SECRET_VALUE)
    );
    rig.pinfold("secret set empty").error("invalid-secret");
    rig.pinfold("secret rm ../format").error("invalid-secret");
    rig.set_secret("lines", "a\nInjected: b");
    rig.sh("--secret KEY=lines@api.test", "true").error("invalid-secret");
    assert!(
        !rig.sh(&format!("--secret KEY={SECRET_VALUE}@api.test"), "true")
            .error("secret-not-found")
            .contains(SECRET_VALUE)
    );
    rig.sh("--secret KEY=key@api.test:80", "true").error("invalid-job");
    rig.pinfold("secret rm key").ok();
    rig.pinfold("secret rm key").error("secret-not-found");
}

#[test]
fn a_typed_value_is_not_shown() {
    let rig = Rig::new();
    let tmux = Tmux::open(&rig);
    tmux.enter(&format!("{} secret set key; echo status-$?", binary().display()));
    tmux.wait_for("(not shown):");
    tmux.enter(SECRET_VALUE);
    tmux.wait_for("(not shown):\nstatus-0");
    assert!(rig.read("home/secrets/key.json").contains(&format!("\"{SECRET_VALUE}\"")));
}

#[test]
fn the_usual_clients_trust_the_gate_and_send_the_real_value() {
    let rig = rig_with_secret();
    let wheel = "import zipfile as z; w = z.ZipFile('www/demo-1-py3-none-any.whl', 'w'); w.writestr('demo.py', 'print(42)')
for name, text in [('METADATA', 'Metadata-Version: 2.1\\nName: demo\\nVersion: 1'), ('WHEEL', 'Wheel-Version: 1.0'), ('RECORD', '')]:
    w.writestr('demo-1.dist-info/' + name, text)
w.close()";
    rig.host("/usr/bin/python3").args(["-c", wheel]).ok();
    rig.shell("mkdir -p www/simple/demo && mv www/*.whl www/simple/demo").ok();
    let script = r#"set -e; env -i curl -sS -H "Authorization: Bearer $KEY" https://api.test/?curl
        python3 -c "import os, ssl, urllib.request as u; c = ssl.create_default_context(); c.verify_flags |= ssl.VERIFY_X509_STRICT
u.urlopen(u.Request('https://api.test/?python', headers={'X-Api-Key': os.environ['KEY']}), context=c)"
        node -e "fetch('https://api.test/?node', {headers: {'x-api-key': process.env.KEY}}).then(r => r.text())"
        pip3 -q install --target . --index-url https://me:$KEY@api.test/simple demo; python3 -m demo"#;
    assert_eq!(rig.sh_with_tools(SECRET_FLAG, script).ok(), "hello\n42\n");
    let login = rig.shell(&format!("printf me:{SECRET_VALUE} | base64")).ok();
    let log = rig.read("web.log");
    for line in [
        format!("?curl Bearer {SECRET_VALUE}"),
        format!("?python - {SECRET_VALUE}"),
        format!("?node - {SECRET_VALUE}"),
        format!(".whl Basic {}", login.trim()),
    ] {
        assert!(log.contains(&line), "{log}");
    }
}

#[test]
fn an_image_keeps_its_own_authorities_and_an_ordinary_user_has_secrets_too() {
    let rig = online_rig();
    with_input(&mut rig.pinfold_as_user("secret set key"), SECRET_VALUE.as_bytes()).ok();
    let script = r#"env -i curl -sS -H "X-Api-Key: $KEY" https://api.test; grep -c BEGIN /etc/ssl/certs/ca-certificates.crt"#;
    let words = format!("run --json --image {} {SECRET_FLAG} -- sh -c", image::python());
    let seen = outcome(rig.pinfold_as_user(&words).arg(script)).ok();
    let authority_count: u32 = seen.strip_prefix("hello\n").unwrap().trim().parse().unwrap();
    assert!(authority_count > 100);
    assert!(rig.read("web.log").contains(SECRET_VALUE));
}

#[test]
fn the_value_goes_to_no_other_host_port_or_place() {
    let rig = rig_with_secret();
    rig.set_secret("second", "another-value");
    let script = r#"send() { curl -sS -H "X-Api-Key: $KEY" "$@" >/dev/null; }
        send https://ok.test https://other.test https://api.test:8443 http://api.test
        send -H 'Host: other.test' https://api.test
        curl -sS -o /dev/null https://api.test/?$KEY
        for host in api.test ok.test; do curl -sv https://$host 2>&1 | grep issuer; done"#;
    let flags = format!(
        "{SECRET_FLAG} --secret SECOND=second@other.test --allow ok.test --allow api.test:8443 --allow api.test:80"
    );
    let ran = rig.sh_with_tools(&flags, script);
    assert_eq!(denials(&ran), ["api.test:443 WrongHostHeader -"]);
    assert_eq!(ran.ok(), "*  issuer: CN=Pinfold job authority\n*  issuer: CN=ca\n");
    let log = rig.read("web.log");
    assert_eq!(log.matches("pinfold-secret-").count(), 5, "{log}");
    assert!(!log.contains(SECRET_VALUE), "{log}");
}

#[test]
fn a_server_that_cannot_prove_its_name_gets_nothing() {
    let rig = rig_with_secret();
    let ran = rig.sh_with_tools(
        "--secret KEY=key@impostor.test",
        r#"curl -sk -w '%{http_code}' -o /dev/null -H "X-Api-Key: $KEY" https://impostor.test"#,
    );
    assert!(ran.network.allowed[0].error.as_ref().unwrap().contains("certificate"));
    assert_eq!(ran.ok(), "502");
    assert_eq!(rig.read("web.log"), "");
}

#[test]
fn the_job_cannot_read_the_value_even_from_an_echo() {
    let rig = rig_with_secret();
    let script = r#"env; cat -v /etc/pinfold/*; grep -r . /rig/home; ls -A /rig/home
        for version in 1.1 2; do
            curl -sSi --http$version --compressed -u "me:$KEY" -H "X-Api-Key: $KEY" https://api.test/echo https://api.test/app/compressed
        done"#;
    let output = rig
        .command(
            &format!("--image host {SECRET_FLAG} --bind .:/rig --result r.json"),
            &["sh", "-c", script],
        )
        .output()
        .unwrap();
    assert!(rig.read("web.log").contains(SECRET_VALUE));
    let all_output = format!("{output:?}{}", rig.read("r.json"));
    assert!(!all_output.contains(SECRET_VALUE));
    assert!(!all_output.contains("PRIVATE KEY"));
    let seen = output.ok();
    let masked = format!("Basic {} {}\n", "*".repeat(24), "*".repeat(SECRET_VALUE.len()));
    assert_eq!(seen.matches(&masked).count(), 2);
    assert!(seen.contains("HTTP/1.1 502") && seen.contains("HTTP/2 502"));
    rig.sh("--bind home/secrets:/s", "true").error("invalid-job");
}

#[test]
fn a_value_too_short_to_hide_is_not_stored() {
    let rig = Rig::new();
    for value in ["EMPTY", "1234", "  1234567  "] {
        let set = with_input(&mut rig.pinfold("secret set key"), value.as_bytes());
        let refusal = set.error("invalid-secret");
        assert!(refusal.contains("--env") && !refusal.contains(value), "{refusal}");
    }
    assert!(!rig.path("home/secrets/key.json").exists());
    rig.set_secret("key", "12345678");
}

#[test]
fn a_short_value_that_was_stored_earlier_changes_no_download() {
    let rig = rig_with_secret();
    rig.write("home/secrets/key.json", r#"{"version":1,"value":"EMPTY"}"#);
    rig.write("www/file", "an EMPTY list\n");
    let ran = rig.sh_with_tools(SECRET_FLAG, "curl -s https://api.test/file || echo failed");
    assert_eq!(denials(&ran), ["api.test:443 SecretInDownload -"]);
    assert_eq!(ran.ok(), "failed\n");
}

#[test]
fn a_download_that_holds_the_value_fails_rather_than_change() {
    let rig = rig_with_secret();
    let start = "x".repeat(300_000);
    rig.write("www/file", format!("{start}{SECRET_VALUE}\n"));
    // The last reply has no length, so only a reset can show that it was cut off.
    let script = r#"get() { rm -f out; curl -s -o out "$@" && echo whole; touch out; tr -d x <out; }
        get https://api.test/file
        get --http1.1 -H "X-Api-Key: $KEY" https://api.test/file
        get --http1.0 https://api.test/app/file"#;
    let ran = rig.sh_with_tools(SECRET_FLAG, script);
    assert_eq!(denials(&ran), ["api.test:443 SecretInDownload -"]);
    assert_eq!(ran.network.denied[0].count, 3);
    assert_eq!(ran.ok(), "");
}

#[test]
fn a_login_that_the_server_stored_cannot_be_fetched_later() {
    let rig = rig_with_secret();
    let script =
        r#"curl -sS -u "me:$KEY" https://api.test; curl -s https://api.test/log || echo cut"#;
    rig.shell("ln -s ../web.log www/log").ok();
    let ran = rig.sh_with_tools(SECRET_FLAG, script);
    assert_eq!(denials(&ran), ["api.test:443 SecretInDownload -"]);
    assert_eq!(ran.ok(), "hello\ncut\n");
}

#[test]
fn a_websocket_is_cut_off_before_an_echo() {
    let script = r"
context = ssl.create_default_context(); context.set_alpn_protocols(['h2', 'http/1.1'])
peer = context.wrap_socket(dial('api.test', 7006), server_hostname='api.test')
peer.sendall(b'GET /frames HTTP/1.1\r\nHost: api.test\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n'
    b'Sec-WebSocket-Extensions: permessage-deflate\r\nX-Api-Key: %s\r\n\r\n' % os.environb[b'KEY'])
reader = peer.makefile('rb'); list(iter(reader.readline, b'\r\n'))
print(reader.read(6)[2:], reader.read(20004)[4:] == bytes(20000)); peer.sendall(b'.')
try: print(reader.read())
except OSError: print(b'')";
    let ran = rig_with_secret().python_with_sockets("--secret KEY=key@api.test:7006", script);
    assert_eq!(denials(&ran), ["api.test:7006 SecretInDownload -"]);
    assert_eq!(ran.ok(), "b'none' True\nb''\n");
}

#[test]
fn a_masked_echo_is_in_the_record() {
    let ran = rig_with_secret()
        .sh_with_tools(SECRET_FLAG, r#"curl -sS -H "Authorization: $KEY" https://api.test/echo"#);
    assert_eq!(denials(&ran), ["api.test:443 SecretEchoed -"]);
    assert_eq!(ran.ok(), format!("{} \n", "*".repeat(SECRET_VALUE.len())));
}

#[test]
fn replies_stream_and_a_split_echo_is_still_hidden() {
    // The rest of the reply comes only after the job has seen its start.
    let script = r#"curl -sSN $VERSION -H "X-Api-Key: $KEY" https://api.test/app/events | { read line; echo $line; curl -sS https://api.test/app/release; cat; }
        curl -sS $VERSION https://api.test/large | wc -c"#;
    for version in ["--http1.1", "--http2"] {
        let flags = format!("{SECRET_FLAG} --env VERSION={version}");
        assert_eq!(
            rig_with_secret().sh_with_tools(&flags, script).ok(),
            format!("first\n{}\n67108864\n", "*".repeat(SECRET_VALUE.len()))
        );
    }
}

#[test]
fn a_trailer_is_passed_on_and_searched() {
    let script =
        r#"curl -sS --raw -H 'TE: trailers' -H "X-Api-Key: $KEY" https://api.test:7006/trailer"#;
    let seen = rig_with_secret().sh_with_tools("--secret KEY=key@api.test:7006", script).ok();
    let mask = "*".repeat(SECRET_VALUE.len());
    assert!(seen.contains(&format!("4\r\nbody\r\n0\r\nx-seen: {mask}\r\n")), "{seen}");
}

#[test]
fn ordinary_http_is_not_disturbed() {
    let rig = online_rig();
    rig.set_secret("key", &format!(" {SECRET_VALUE} "));
    let script = r#"base=https://api.test:7006; head -c 20M /dev/zero >big
        curl -sS -T big $base; curl -sS -T - $base <big; printf $KEY | curl -sS -T - $base
        curl -sS $base/untidy; curl -sS -H "X-Api-Key: $KEY" https://api.test/echo
        curl -s -w '%{http_code} %{size_upload}\n' -T big $base/refuse
        curl -s -w '%{http_code}\n' -H Expect: -T big $base/early
        curl -s -m 1 $base/never; sleep 2"#;
    let mut job = rig.start(
        &format!("--image host {SECRET_FLAG} --secret SAME=key@api.test:7006"),
        &format!("{{ {script}; }} >out; ready; cat - out"),
    );
    assert_eq!(rig.read("counts.log"), "left\n", "the server must learn that the job gave up");
    let expected = format!(
        "20971520 \n20971520 \n47 pinfold-secret\nwhole\n {}\n401 0\n413\n",
        "*".repeat(SECRET_VALUE.len())
    );
    assert_eq!(job.outcome().ok()[33..], expected);
}

#[test]
fn an_upload_that_goes_on_after_its_reply_is_not_reset() {
    let rig = online_rig();
    rig.set_secret("key", SECRET_VALUE);
    // The client has the reply and the connection's end before it sends any of its body.
    let client = r#"
import socket, ssl, time
tls = ssl.create_default_context().wrap_socket(socket.create_connection(("api.test", 7006)), server_hostname="api.test")
tls.sendall(b"PUT /early HTTP/1.1\r\nHost: api.test:7006\r\nConnection: close\r\nContent-Length: 9\r\n\r\n")
print(tls.makefile().read().split()[1])
plain = socket.socket(fileno=tls.detach())
for _ in range(3):
    plain.sendall(b"x")
    time.sleep(0.01)
"#;
    rig.write("client.py", client);
    let flags = "--secret KEY=key@api.test:7006 --bind client.py:/client.py";
    assert_eq!(rig.sh_with_tools(flags, "python3 /client.py").ok(), "413\n");
}
