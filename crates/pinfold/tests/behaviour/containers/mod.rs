//! The `/containers` file tree, through the Rust API and through the mount.

mod examples;
mod identity;
mod shell;
mod tree;

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::path::PathBuf;
use std::process::Child;
use std::time::Duration;

use pinfold::{Containers, WatchEvent};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::rig::{Rig, eventually};
use crate::server::harness::text;

/// What an agent can do, whichever way it reaches the tree. An error is its code.
trait Tree {
    fn read(&self, path: &str) -> Result<Vec<u8>, String>;
    fn write(&self, path: &str, bytes: &[u8]) -> Result<(), String>;
    fn call_raw(&self, path: &str, bytes: &[u8]) -> Result<Vec<u8>, String>;
    /// Every chunk, to the one that says `done`.
    fn watch(&self, path: &str) -> Vec<Value>;

    fn call(&self, path: &str, bytes: &[u8]) -> Result<Value, String> {
        Ok(serde_json::from_slice(&self.call_raw(path, bytes)?).unwrap())
    }

    #[track_caller]
    fn json(&self, path: &str) -> Value {
        serde_json::from_slice(&self.read(path).unwrap()).unwrap()
    }

    /// Gives the session's path.
    #[track_caller]
    fn submit(&self, request: Value) -> String {
        let answer = self.call("/containers/new", request.to_string().as_bytes()).unwrap();
        format!("/containers/sessions/{}", text(&answer["session_id"]))
    }

    #[track_caller]
    fn await_status(&self, path: &str, wanted: &str) -> Value {
        let mut status = Value::Null;
        eventually(wanted, || {
            status = self.json(&format!("{path}/status"));
            assert!(status["status"] == wanted || status["error"].is_null(), "{status}");
            status["status"] == wanted
        });
        status
    }
}

impl Tree for Containers {
    fn read(&self, path: &str) -> Result<Vec<u8>, String> {
        self.read(path).map_err(|error| error.code)
    }

    fn write(&self, path: &str, bytes: &[u8]) -> Result<(), String> {
        self.write(path, bytes).map_err(|error| error.code)
    }

    fn call_raw(&self, path: &str, bytes: &[u8]) -> Result<Vec<u8>, String> {
        self.call(path, bytes).map_err(|error| error.code)
    }

    fn watch(&self, path: &str) -> Vec<Value> {
        let mut watch = self.watch(path).unwrap().unwrap();
        let mut chunks = Vec::new();
        while let Some(WatchEvent::Data(chunk)) = watch.next(Some(Duration::from_secs(30))).unwrap()
        {
            chunks.push(serde_json::from_slice(&chunk).unwrap());
        }
        chunks
    }
}

/// A running `pinfold mount`, which is told to end when this is dropped.
struct Mount {
    child: Child,
    folder: PathBuf,
}

impl Mount {
    fn new(mut pinfold: std::process::Command, folder: PathBuf) -> Self {
        let _ = fs::create_dir(&folder);
        let mount = Self { child: pinfold.arg(&folder).spawn().unwrap(), folder };
        eventually("it is mounted", || mount.folder.join("new").exists());
        mount
    }

    fn of(rig: &Rig, flags: &str) -> Self {
        Self::new(rig.pinfold(&format!("mount {flags}")), rig.path("containers"))
    }

    fn path(&self, path: &str) -> PathBuf {
        self.folder.join(path.trim_start_matches("/containers/").trim_start_matches('/'))
    }

    fn last_error_code(&self) -> String {
        self.json("error")["code"].as_str().unwrap_or("an errno alone").to_owned()
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
            self.child.wait().unwrap();
        }
    }
}

impl Tree for Mount {
    fn read(&self, path: &str) -> Result<Vec<u8>, String> {
        fs::read(self.path(path)).map_err(|_| self.last_error_code())
    }

    fn write(&self, path: &str, bytes: &[u8]) -> Result<(), String> {
        fs::write(self.path(path), bytes).map_err(|_| self.last_error_code())
    }

    fn call_raw(&self, path: &str, bytes: &[u8]) -> Result<Vec<u8>, String> {
        let mut file = File::options().read(true).write(true).open(self.path(path)).unwrap();
        let mut answer = Vec::new();
        // The mount must gather a request that comes in pieces.
        for piece in bytes.chunks(7) {
            file.write_all(piece).unwrap();
        }
        file.read_to_end(&mut answer).unwrap();
        let refusal: Value = serde_json::from_slice(&answer).unwrap_or_default();
        match refusal["error"]["code"].as_str() {
            Some(code) => Err(code.to_owned()),
            None => Ok(answer),
        }
    }

    fn watch(&self, path: &str) -> Vec<Value> {
        let lines = BufReader::new(File::open(self.path(path)).unwrap()).lines();
        lines.map(|line| serde_json::from_str(&line.unwrap()).unwrap()).collect()
    }
}

/// The text of one stream. Only the last chunk may say `done`, and it must.
#[track_caller]
fn joined(chunks: &[Value], stream: &str) -> String {
    assert_eq!(chunks.iter().position(|chunk| chunk["done"] == true), Some(chunks.len() - 1));
    chunks
        .iter()
        .filter(|chunk| chunk["stream"] == stream)
        .map(|chunk| text(&chunk["data"]))
        .collect()
}
