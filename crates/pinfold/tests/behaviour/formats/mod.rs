//! State folders that earlier releases wrote must open whole.
//!
//! `sample make FILE` writes one with every stored format in it. When a format changes, add another
//! beside the old ones, which are never made again.

mod overlay_marks;

use std::fs;

use crate::rig::{Ran, Rig, binary};

const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/behaviour/formats");

#[test]
fn every_sample_of_a_state_folder_opens() {
    let files = fs::read_dir(HERE).unwrap().map(|entry| entry.unwrap().path());
    let samples: Vec<_> =
        files.filter(|path| path.extension().is_some_and(|end| end == "zst")).collect();
    assert!(!samples.is_empty());
    for sample in samples {
        let rig = Rig::new();
        rig.host(format!("{HERE}/sample"))
            .arg("open")
            .arg(sample)
            .env("PINFOLD_BINARY", binary())
            .ok();
    }
}
