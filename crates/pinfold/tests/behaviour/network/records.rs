//! DNS records other than addresses, as dig and Node's c-ares see them.

use pinfold::Outcome;

use super::{denials, online_rig};
use crate::rig::{Ran, Rig};

impl Rig {
    /// Asks dig each question. Gives a line for each: the reply's code, and then its records' data in order.
    pub(super) fn dig(&self, flags: &str, questions: &[&str]) -> Outcome {
        let script = r#"for question; do
            dig +tries=1 +timeout=20 +noall +comments +answer $question >reply
            echo $(grep -oP 'status: \K\w+' reply) $(sed -nE 's/^[^;]\S*\s+[0-9]+\s+IN\s+\S+\s+//p' reply | sort)
        done"#;
        let arguments = [&["sh", "-c", script, "-"], questions].concat();
        self.exec(&format!("--image host --timeout 100s -w /tmp {flags}"), &arguments)
    }

    /// Checks dig's line for each question, and gives the job's denials.
    #[track_caller]
    pub(super) fn expect_answers(&self, flags: &str, cases: &[(&str, &str)]) -> Vec<String> {
        let questions = Vec::from_iter(cases.iter().map(|case| case.0));
        let ran = self.dig(flags, &questions);
        let denied = denials(&ran);
        let answers = ran.ok();
        assert_eq!(Vec::from_iter(questions.into_iter().zip(answers.lines())), cases, "{flags}");
        denied
    }

    /// The names that have reached the host's resolver, in order.
    pub(super) fn names_asked(&self) -> Vec<String> {
        let log = self.read("dns.log");
        let names = log.lines().filter_map(|line| line.split_once("query[")?.1.split(' ').nth(1));
        names.map(str::to_owned).collect()
    }
}

#[test]
fn ordinary_types_are_answered_under_every_kind_of_rule() {
    let rig = online_rig();
    let cases = [
        ("MX zone.test", "NOERROR 10 mail.zone.test."),
        ("TXT zone.test", r#"NOERROR "v=spf1 -all""#),
        ("NS zone.test", "NOERROR ns.zone.test."),
        ("SOA zone.test", "NOERROR ns.zone.test. admin.zone.test. 1 2 3 4 5"),
        ("CAA zone.test", r#"NOERROR 0 issue "ca.test""#),
        ("CNAME www.zone.test", "NOERROR zone.test."),
        ("MX www.zone.test", "NOERROR 10 mail.zone.test."),
        ("SOA www.zone.test", "NOERROR"),
        ("CNAME zone.test", "NOERROR"),
        ("ANY zone.test", r#"NOERROR "RFC8482" """#),
        ("DNSKEY zone.test", "NOTIMP"),
        ("CH TXT zone.test", "REFUSED"),
    ];
    let denied = rig.expect_answers("--allow zone.test --allow www.zone.test", &cases);
    assert_eq!(denied, [""; 0]);
    let asked = rig.names_asked();
    assert!(asked.iter().all(|name| name == "zone.test" || name == "www.zone.test"), "{asked:?}");
    rig.expect_answers("--allow *.test", &cases);
    rig.expect_answers("--internet", &cases);
}

#[test]
fn no_type_of_query_for_an_unlisted_or_denied_name_leaves() {
    let rig = online_rig();
    let questions = ["MX zone.test", "TXT zone.test", "SRV _http._tcp.zone.test", "ANY zone.test"];
    let cases = questions.map(|question| (question, "NXDOMAIN"));
    for flags in ["", "--allow ok.test"] {
        assert_eq!(rig.expect_answers(flags, &cases), ["zone.test NotListed --allow zone.test"]);
    }
    assert_eq!(rig.expect_answers("--internet --deny zone.test", &cases), ["zone.test DenyRule -"]);
    assert_eq!(rig.names_asked(), [""; 0]);
}

#[test]
fn a_name_with_only_other_records_or_only_children_exists() {
    let rig = online_rig();
    rig.expect_answers(
        "--internet",
        &[
            ("A cluster.zone.test", "NOERROR"),
            ("A child.zone.test", "NOERROR"),
            ("TXT child.zone.test", "NOERROR"),
            ("TXT from-hosts.test", "NOERROR"),
            ("A missing.zone.test", "NXDOMAIN"),
            ("TXT missing.zone.test", "NXDOMAIN"),
        ],
    );
    let cases = [("A zone.test", "NOERROR"), ("A other.test", "NXDOMAIN")];
    assert_eq!(rig.expect_answers("--allow *.zone.test", &cases).len(), 2);
}

#[test]
fn a_listed_names_services_resolve_and_carry_nothing_out() {
    let rig = online_rig();
    let cases = [
        ("SRV _MongoDB._tcp.CLUSTER.zone.test", "NOERROR 0 0 7005 db1.zone.test."),
        ("SRV _mongodb._tcp.cluster.zone.test", "NOERROR 0 0 7005 db1.zone.test."),
        ("SRV _custom._tcp.cluster.zone.test", "NXDOMAIN"),
        ("TXT _stolen-data.cluster.zone.test", "NXDOMAIN"),
        ("SRV stolen-data._mongodb._tcp.cluster.zone.test", "NXDOMAIN"),
        // apt asks this. Its target is not allowed, so apt is left to use the listed name.
        ("SRV _http._tcp.zone.test", "NOERROR"),
    ];
    let denied = rig.expect_answers("--allow cluster.zone.test --allow zone.test:80", &cases);
    assert_eq!(denied, [""; 0]);
    let mut asked = rig.names_asked();
    asked.retain(|name| name.contains('_'));
    assert_eq!(asked, ["_mongodb._tcp.cluster.zone.test", "_http._tcp.zone.test"]);

    let custom = [("SRV _custom._tcp.cluster.zone.test", "NOERROR 0 0 7005 db1.zone.test.")];
    for flags in ["--allow _custom._tcp.cluster.zone.test", "--allow *.cluster.zone.test"] {
        rig.expect_answers(flags, &custom);
    }
    rig.expect_answers("--internet", &[("SRV _http._tcp.zone.test", "NOERROR 0 0 80 other.test.")]);
}

#[test]
fn node_finds_a_database_by_srv_and_txt_and_connects() {
    let script = "const dns = require('dns').promises;
        (async () => {
            const [{ name, port }] = await dns.resolveSrv('_mongodb._tcp.cluster.zone.test');
            const [address] = await dns.resolve4(name);
            console.log(...await dns.resolveTxt('cluster.zone.test'), ...await dns.reverse(address));
            console.log((await dns.resolveTxt('large.zone.test')).length);
            require('net').connect(port, address).pipe(process.stdout);
        })()";
    let flags =
        "--image host --allow cluster.zone.test --allow db1.zone.test:7005 --allow large.zone.test";
    let ran = online_rig().exec(flags, &["node", "-e", script]);
    assert_eq!(denials(&ran), [""; 0]);
    assert!(ran.network.allowed.iter().all(|allowed| allowed.error.is_none()));
    assert_eq!(ran.ok(), "[ 'replicaSet=one' ] db1.zone.test\n6\n11.0.0.7");
}

#[test]
fn both_c_libraries_get_records_and_names_for_addresses() {
    let rig = online_rig();
    let source = r#"#include <netdb.h>
        #include <resolv.h>
        #include <stdio.h>
        int main(void) {
            unsigned char reply[512];
            char name[256];
            struct addrinfo *found;
            if (res_query("zone.test", C_IN, T_MX, reply, sizeof reply) < 0 || getaddrinfo("zone.test", 0, 0, &found)) return 1;
            if (getnameinfo(found->ai_addr, found->ai_addrlen, name, sizeof name, 0, 0, NI_NAMEREQD)) return 2;
            printf("%d %s", reply[7], name);
        }"#;
    rig.write("bin/client.c", source);
    rig.shell("cd bin && musl-gcc -static client.c -o musl && gcc client.c -o glibc -lresolv").ok();
    let ran = rig.sh_with_tools("--allow zone.test --bind bin:/mnt", "/mnt/musl && /mnt/glibc");
    assert_eq!(ran.ok(), "1 zone.test".repeat(2));
}

#[test]
fn https_records_have_no_hints_and_no_ech() {
    let rig = online_rig();
    rig.expect_answers("--allow zone.test", &[("HTTPS zone.test", r#"NOERROR 1 . alpn="h2""#)]);
    rig.expect_answers("--internet", &[("HTTPS zone.test", r#"NOERROR 1 . alpn="h2,h3""#)]);
}

#[test]
fn reverse_lookups_name_made_up_and_public_addresses_only() {
    let rig = online_rig();
    let denied = rig.expect_answers(
        "--allow ok.test",
        &[
            ("A ok.test", "NOERROR 198.18.0.2"),
            ("-x 198.18.0.2", "NOERROR ok.test."),
            ("-x 198.18.7.7", "NXDOMAIN"),
            ("-x 11.0.0.7", "NXDOMAIN"),
        ],
    );
    assert_eq!(denied, [""; 0]);
    rig.expect_answers(
        "--internet --deny 11.0.0.8 --allow-private 10.0.0.0/8",
        &[
            ("-x 11.0.0.7", "NOERROR zone.test."),
            ("-x 11.0.0.8", "NXDOMAIN"),
            ("-x 10.0.0.1", "NXDOMAIN"),
            ("-x ::ffff:10.0.0.1", "NXDOMAIN"),
            ("-x 11.0.1.1", "NXDOMAIN"),
            ("SOA 10.in-addr.arpa", "NXDOMAIN"),
        ],
    );
    let mut asked = rig.names_asked();
    asked.retain(|name| name.ends_with(".arpa"));
    assert_eq!(asked, ["7.0.0.11.in-addr.arpa"]);
}

#[test]
fn answers_name_no_internal_host() {
    let rig = online_rig();
    rig.write("resolv.conf", "search office.test\nnameserver 11.0.0.53\n");
    rig.expect_answers(
        "--internet",
        &[
            ("MX split.test", "NOERROR 10 mail.zone.test."),
            ("-x 11.0.0.9", "NOERROR"),
            ("TXT private.test", "NXDOMAIN"),
            ("TXT corp.internal", "NXDOMAIN"),
            ("TXT office.test", "NXDOMAIN"),
        ],
    );
    rig.expect_answers("--allow corp.internal", &[("TXT corp.internal", r#"NOERROR "for staff""#)]);
    // The host's resolver adds the address of each mail server.
    let script = "dig +noedns MX zone.test | grep -o 'ANSWER: .*'";
    let counts = rig.sh_with_tools("--internet", script).ok();
    assert_eq!(counts, "ANSWER: 1, AUTHORITY: 0, ADDITIONAL: 0\n");
}

#[test]
fn a_large_answer_comes_by_edns_or_over_tcp_with_the_name_as_it_was_spelt() {
    let script = r"for options in '+noedns +ignore' +noedns '+bufsize=1232 +ignore' '+edns=1 +noednsneg'; do
        echo $(dig $options TXT LaRgE.zone.test | grep -oE ' tc |ANSWER: [0-9]+|\((UDP|TCP)\)|BADVERS|^LaRgE' | uniq)
    done";
    assert_eq!(
        online_rig().sh_with_tools("--allow large.zone.test", script).ok(),
        "tc ANSWER: 0 (UDP)\nANSWER: 6 LaRgE (TCP)\nANSWER: 6 LaRgE (UDP)\nBADVERS ANSWER: 0 (UDP)\n"
    );
}
