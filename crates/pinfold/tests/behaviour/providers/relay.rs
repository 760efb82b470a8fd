//! A proxy on loopback between two Pinfolds, which can break their connections and lose their answers.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use parking_lot::Mutex;

use super::far::ProviderRig;
use crate::rig::eventually;
use crate::server::harness::text;

pub(super) struct Relay {
    address: String,
    shared: Arc<RelayState>,
}

#[derive(Default)]
struct RelayState {
    clients: Mutex<Vec<TcpStream>>,
    /// Sends requests for the protocol's route to one that the server lacks, as release 0.1.0 lacks that.
    hides_protocol: AtomicBool,
    loses_answers_to: Mutex<Option<&'static str>>,
    has_lost_answer: AtomicBool,
    is_closed: AtomicBool,
}

impl Relay {
    pub(super) fn insert(rig: &mut ProviderRig) -> Self {
        let server = text(&rig.far.logged("listening")[0]["address"]);
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap().to_string();
        rig.set_table(&format!("url = 'http://{address}'"));
        let shared = Arc::new(RelayState::default());
        let state = shared.clone();
        thread::spawn(move || {
            for client in listener.incoming().take_while(|_| !state.is_closed.load(SeqCst)) {
                let client = client.unwrap();
                state.clients.lock().push(client.try_clone().unwrap());
                let (state, server) = (state.clone(), TcpStream::connect(&server).unwrap());
                thread::spawn(move || state.carry(&client, &server));
            }
        });
        Self { address, shared }
    }

    pub(super) fn hide_protocol(&self) {
        self.shared.hides_protocol.store(true, SeqCst);
    }

    /// From now on, a POST whose path ends like this reaches the server, and its answer reaches nobody.
    pub(super) fn lose_answers_to(&self, path_end: Option<&'static str>) {
        *self.shared.loses_answers_to.lock() = path_end;
    }

    pub(super) fn await_lost_answer(&self) {
        eventually("the server answers", || self.shared.has_lost_answer.swap(false, SeqCst));
    }

    pub(super) fn cut_connections(&self) {
        for client in self.shared.clients.lock().drain(..) {
            let _ = client.shutdown(Shutdown::Both);
        }
    }
}

impl RelayState {
    fn loses_answer_to(&self, request: &[u8]) -> bool {
        let request = String::from_utf8_lossy(request);
        let path = request.strip_prefix("POST ").and_then(|rest| rest.split(' ').next());
        path.zip(*self.loses_answers_to.lock()).is_some_and(|(path, end)| path.ends_with(end))
    }

    fn carry(&self, mut client: &TcpStream, mut server: &TcpStream) {
        let is_losing = &AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(move || {
                let mut buffer = [0; 8192];
                while let Ok(count @ 1..) = server.read(&mut buffer) {
                    if is_losing.load(SeqCst) {
                        self.has_lost_answer.store(true, SeqCst);
                    } else if client.write_all(&buffer[..count]).is_err() {
                        break;
                    }
                }
                let _ = client.shutdown(Shutdown::Both);
            });
            let mut requests = BufReader::new(client);
            while let Ok(bytes @ [_, ..]) = requests.fill_buf() {
                let count = bytes.len();
                is_losing.fetch_or(self.loses_answer_to(bytes), SeqCst);
                let sent = if self.hides_protocol.load(SeqCst) {
                    let request = String::from_utf8_lossy(bytes).replace("/protocol ", "/absent ");
                    server.write_all(request.as_bytes())
                } else {
                    server.write_all(bytes)
                };
                if sent.is_err() {
                    break;
                }
                requests.consume(count);
            }
            let _ = server.shutdown(Shutdown::Both);
        });
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.shared.is_closed.store(true, SeqCst);
        let _ = TcpStream::connect(&self.address);
        self.cut_connections();
    }
}
