//! A scripted HTTP server on loopback, which closes each connection after one reply.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::TestImage;

#[derive(Clone, Debug)]
pub(crate) struct Request {
    pub(crate) method: String,
    /// The path, with its query.
    pub(crate) target: String,
    pub(crate) headers: BTreeMap<String, String>,
    pub(crate) body: String,
    /// How many requests for this target came before.
    pub(crate) repeat: usize,
}

pub(crate) struct Reply {
    status: u16,
    headers: String,
    pub(crate) body: Vec<u8>,
    pace: Pace,
}

#[derive(Clone, Copy)]
pub(crate) enum Pace {
    Whole,
    CutAfter(usize),
    /// Stays silent until the client gives up.
    StallAfter(usize),
    /// Sends this many bytes every 10 ms.
    Trickle(usize),
}

pub(crate) struct MockServer {
    pub(crate) host: String,
    log: Arc<Mutex<Vec<Request>>>,
    stopping: Arc<AtomicBool>,
    listener: Option<JoinHandle<()>>,
}

impl Request {
    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    pub(crate) fn target_contains(&self, what: impl ToString) -> bool {
        self.target.contains(&what.to_string())
    }
}

impl Reply {
    pub(crate) fn status(status: u16) -> Self {
        Self { status, headers: String::new(), body: Vec::new(), pace: Pace::Whole }
    }

    pub(crate) fn ok(body: impl Into<Vec<u8>>) -> Self {
        Self { body: body.into(), ..Self::status(200) }
    }

    /// What a registry that holds only this image, as `latest`, would answer.
    pub(crate) fn from(test_image: &TestImage, request: &Request) -> Self {
        let name = request.target.split('?').next().unwrap().rsplit('/').next().unwrap();
        if name == "latest" || name == test_image.digest().to_string() {
            return Self::ok(test_image.manifest());
        }
        let Some(blob) = name.parse().ok().and_then(|digest| test_image.blobs.get(&digest)) else {
            return Self::status(404);
        };
        let Some(range) = request.header("range") else { return Self::ok(blob.clone()) };
        let start: usize = range.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap();
        Self { body: blob[start..].to_vec(), ..Self::status(206) }
            .header("Content-Range", &format!("bytes {start}-{}/{}", blob.len() - 1, blob.len()))
    }

    pub(crate) fn header(mut self, name: &str, value: &str) -> Self {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }

    pub(crate) fn pace(self, pace: Pace) -> Self {
        Self { pace, ..self }
    }

    fn send(self, mut stream: &TcpStream) -> io::Result<()> {
        let Self { status, headers, body, pace } = self;
        let headers = format!("{headers}Connection: close\r\nContent-Length: {}", body.len());
        stream.write_all(format!("HTTP/1.1 {status} X\r\n{headers}\r\n\r\n").as_bytes())?;
        match pace {
            Pace::Whole => stream.write_all(&body),
            Pace::CutAfter(bytes) => stream.write_all(&body[..bytes.min(body.len())]),
            Pace::StallAfter(bytes) => {
                stream.write_all(&body[..bytes])?;
                stream.read(&mut [0]).map(drop)
            }
            Pace::Trickle(bytes) => body.chunks(bytes).try_for_each(|piece| {
                thread::sleep(Duration::from_millis(10));
                stream.write_all(piece)
            }),
        }
    }
}

impl MockServer {
    pub(crate) fn serving(test_image: &TestImage) -> Self {
        Self::registry(test_image, |_, reply| reply)
    }

    /// `script` may replace each ordinary reply.
    pub(crate) fn registry(
        test_image: &TestImage,
        script: impl Fn(&Request, Reply) -> Reply + Send + Sync + 'static,
    ) -> Self {
        let test_image = test_image.clone();
        Self::new(move |request| script(request, Reply::from(&test_image, request)))
    }

    pub(crate) fn new(script: impl Fn(&Request) -> Reply + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let host = listener.local_addr().unwrap().to_string();
        let log = Arc::<Mutex<Vec<Request>>>::default();
        let stopping = Arc::<AtomicBool>::default();
        let requests = log.clone();
        let stop = stopping.clone();
        let serve = move |stream: TcpStream| {
            let mut request = read_request(&stream)?;
            let mut log = requests.lock().unwrap();
            request.repeat = log.iter().filter(|other| other.target == request.target).count();
            log.push(request.clone());
            drop(log);
            script(&request).send(&stream).ok()
        };
        let listener = thread::spawn(move || {
            thread::scope(|scope| {
                for stream in listener.incoming().take_while(|_| !stop.load(SeqCst)) {
                    scope.spawn(|| serve(stream.ok()?));
                }
            });
        });
        Self { host, log, stopping, listener: Some(listener) }
    }

    pub(crate) fn image(&self) -> String {
        format!("{}/app", self.host)
    }

    /// The requests so far whose target contains `what`.
    pub(crate) fn requests(&self, what: impl ToString) -> Vec<Request> {
        let what = what.to_string();
        self.log
            .lock()
            .unwrap()
            .iter()
            .filter(|request| request.target_contains(&what))
            .cloned()
            .collect()
    }
}

impl Drop for MockServer {
    fn drop(&mut self) {
        self.stopping.store(true, SeqCst);
        TcpStream::connect(&self.host).ok();
        self.listener.take().unwrap().join().ok();
    }
}

fn read_request(stream: &TcpStream) -> Option<Request> {
    stream.set_read_timeout(Some(Duration::from_secs(20))).ok()?;
    let mut reader = BufReader::new(stream);
    // Anything else is a TLS handshake.
    reader.fill_buf().ok()?.first().filter(|byte| byte.is_ascii_uppercase())?;
    let mut lines = (&mut reader).lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let first = lines.next()?;
    let mut words = first.split(' ').map(str::to_owned);
    let headers: BTreeMap<_, _> = lines
        .filter_map(|line| line.split_once(": ").map(|(k, v)| (k.to_lowercase(), v.to_owned())))
        .collect();
    let length = headers.get("content-length").map_or(0, |length| length.parse().unwrap());
    let body = io::read_to_string(reader.take(length)).ok()?;
    Some(Request { method: words.next()?, target: words.next()?, headers, body, repeat: 0 })
}
