//! Whatever a job sends, it learns no address and reaches no other host.

use std::convert::Infallible;
use std::sync::Arc;

use hickory_resolver::proto::op::Message;
use http_body_util::{BodyExt, Empty};
use hyper::body::{Bytes, Incoming};
use hyper::{Request, Response, header, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use pinfold_model::{Host, OutboundRules, Protocol};
use pinfold_testing::fuzz;
use tokio::io::{AsyncWriteExt, join, sink};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};

use crate::policy::config::GateConfig;
use crate::policy::git::{self, DetectedProtocol};
use crate::protocol::request::Scheme;
use crate::protocol::{dns, http, unlisted};
use crate::state::connection::Connection;
use crate::state::routes::Inspection;
use crate::state::shared::GateState;
use crate::transport::client_hello;
use crate::transport::outside::OutsideStream;

/// No resolver is asked for this name, and the gate refuses its address.
const LISTED: &str = "localhost";

fn test_gate() -> (Runtime, Arc<GateState>, TcpListener) {
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let gate = GateState::new(
        GateConfig {
            rules: OutboundRules {
                egress_rules: vec![format!("{LISTED}:80").parse().unwrap()],
                ..OutboundRules::default()
            },
            secrets: Vec::new(),
            allow_private: Vec::new(),
            reveals_private_addresses: true,
            inference: None,
            max_bytes_per_sec: 1 << 40,
            max_connections: 8,
            keep_git_local: true,
            proxy: Default::default(),
        },
        None,
        None,
    );
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    (runtime, Arc::new(gate), listener)
}

/// Both ends of a new connection.
async fn connected_pair(listener: &TcpListener) -> (TcpStream, TcpStream) {
    let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let far = listener.accept().await.unwrap().0;
    for end in [&near, &far] {
        end.set_nodelay(true).unwrap();
        // So that ports do not run out.
        end.set_zero_linger().unwrap();
    }
    (near, far)
}

#[test]
fn no_query_or_packet_reveals_an_address() {
    let (runtime, gate, _) = test_gate();
    let query = b"\x12\x34\x01\0\0\x01\0\0\0\0\0\0\x01a\x04test\0\0\x01\0\x01";
    let packet = b"\x45\0\0\0\0\0\0\0\x40\x06\0\0\x7f\0\0\x01\xc0\0\x02\x01\x12\x34\0\x50\
                   \0\0\0\0\0\0\0\0\x50\x02\0\0\0\0\0\0";
    assert!(runtime.block_on(dns::answer(&gate, query, Protocol::Udp)).is_some());
    assert_eq!(unlisted::destination(packet).unwrap().0.to_string(), "192.0.2.1:80");
    fuzz(&[&query[..], packet], |bytes| {
        unlisted::destination(bytes);
        if let Some(reply) = runtime.block_on(dns::answer(&gate, bytes, Protocol::Udp)) {
            assert!(Message::from_vec(&reply).unwrap().answers.is_empty());
        }
    });
}

#[test]
fn first_bytes_are_kept_whole_and_classified_alike_in_pieces() {
    let (runtime, _, listener) = test_gate();
    let config = Arc::new(pinfold_net::tls_client(rustls::RootCertStore::empty()));
    let mut client = rustls::ClientConnection::new(config, LISTED.try_into().unwrap()).unwrap();
    let mut sample = Vec::new();
    client.write_tls(&mut sample).unwrap();
    let read = |bytes: &[u8]| {
        runtime.block_on(async {
            let (mut job, gate) = connected_pair(&listener).await;
            job.write_all(bytes).await.unwrap();
            job.shutdown().await.unwrap();
            client_hello::read(&gate).await
        })
    };
    assert_eq!(read(&sample).unwrap().server_name.as_deref(), Some(LISTED));
    fuzz(&[&sample[..], b"GET / HTTP/1.1\r\n", b"003egit-upload-pack"], |bytes| {
        assert!(read(bytes).map_or(true, |hello| bytes.starts_with(&hello.raw)));
        // Sending it in pieces must not change the result.
        let early = git::classify(&bytes[..bytes.len() / 2]);
        assert!(early == DetectedProtocol::Unfinished || early == git::classify(bytes));
    });
}

#[test]
fn no_request_reaches_another_host_or_git() {
    let (runtime, gate, listener) = test_gate();
    let arrived = std::cell::Cell::new(0);
    let answer = async |request: Request<Incoming>| {
        let hosts = request.headers().get_all(header::HOST).iter().map(|it| it.to_str().unwrap());
        let hosts = Vec::from_iter(hosts.map(|host| host.split(':').next().unwrap()));
        assert_eq!(hosts.len(), 1);
        for host in hosts.into_iter().chain(request.uri().host()) {
            assert_eq!(host.parse(), Ok(Host::Name(LISTED.into())));
        }
        assert!(!git::is_remote(&request));
        arrived.set(arrived.get() + 1);
        let _ = request.into_body().collect().await;
        Ok::<_, Infallible>(Response::new(Empty::<Bytes>::new()))
    };
    let send = |bytes: &[u8]| {
        runtime.block_on(async {
            let (outside, server) = connected_pair(&listener).await;
            let (_jobs_end, job) = connected_pair(&listener).await;
            let connection = Connection {
                gate: gate.clone(),
                route: gate.admit("127.0.0.1:80".parse().unwrap(), Protocol::Tcp).unwrap(),
                job: job.into(),
                slot: gate.slots.take(Protocol::Udp).await.unwrap(),
                inspection: Inspection::MatchHost,
            };
            let job = join(std::io::Cursor::new(bytes.to_vec()), sink());
            let outside = OutsideStream::plain(outside, &connection);
            let proxy = http::serve(&connection, job, Scheme::Plain, Some(Ok(outside)));
            let server =
                http1::Builder::new().serve_connection(TokioIo::new(server), service_fn(&answer));
            let _ = tokio::join!(proxy, server);
        });
    };
    let samples = [
        "GET /a?b HTTP/1.1\r\nHost: localhost\r\n\r\nGET http://other/ HTTP/1.1\r\nHost: localhost\r\n\r\n",
        "POST / HTTP/1.1\r\nHost: localhost:80\r\nContent-Length: 31\r\n\r\nGET / HTTP/1.1\r\nHost: other\r\n\r\n",
        "PUT / HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\nUpgrade: h2c\r\n\r\n1\r\na\r\n0\r\n\r\n\
         GET /info/refs HTTP/1.0\r\nHost: localhost\r\n\r\n",
    ];
    for sample in samples {
        send(sample.as_bytes());
    }
    assert_eq!(arrived.get(), samples.len());
    fuzz(&samples, send);
}
