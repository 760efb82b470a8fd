//! Built and loaded images outlast a full cache, so no registry's image runs under their names.

use super::Registry;
use crate::rig::image::{Image, Layer};
use crate::rig::{Ran, Rig};

/// A cache with room for nothing, and a registry that has its own `tools`.
fn crowded() -> (Rig, Registry, String) {
    let rig = Rig::new();
    let registry = Registry::start(&rig, false);
    registry.push(&rig, &saying(&rig, "registry"), "tools");
    rig.configure("[images]\ncache_size = '1M'\n[packages]\napt = ['deb http://127.0.0.1:9 ./']");
    let name = format!("{}/tools:latest", registry.address);
    (rig, registry, name)
}

fn saying(rig: &Rig, word: &str) -> String {
    Image::busybox().layer(Layer::new().file("word", word)).save(&rig.path(word))
}

fn evict(rig: &Rig, registry: &Registry) {
    rig.pinfold(&format!("image pull {}", registry.push(rig, rig.busybox(), "other"))).ok();
    rig.pinfold("image prune").ok();
}

fn word(rig: &Rig, image: &str) -> String {
    rig.exec(&format!("--image {image}"), &["cat", "/word"]).ok()
}

#[test]
fn a_build_is_kept_until_it_is_removed() {
    let (rig, registry, name) = crowded();
    rig.write("r.toml", format!("base = '{}'\nfiles.'/word'.content = 'built'", rig.busybox()));
    rig.pinfold(&format!("image build r.toml --tag {name}")).ok();
    let untagged = rig.pinfold("image build r.toml").ok();
    evict(&rig, &registry);
    assert_eq!([word(&rig, &name), word(&rig, &untagged)], ["built", "built"]);
    rig.pinfold(&format!("image rm {name}")).ok();
    assert_eq!(word(&rig, &name), "registry");
}

#[test]
fn a_loaded_image_is_kept() {
    let (rig, registry, _) = crowded();
    let digest = rig.pinfold(&format!("image load {}", saying(&rig, "loaded"))).ok();
    evict(&rig, &registry);
    assert_eq!(word(&rig, &digest), "loaded");
}

#[test]
fn the_name_inside_an_archive_counts_once_it_is_loaded_and_not_when_a_job_runs_it() {
    let (rig, registry, name) = crowded();
    let archive = format!("docker-archive:own.tar:{name}");
    rig.host("skopeo").args(["copy", "-q", &saying(&rig, "archive"), &archive]).ok();
    assert_eq!(word(&rig, "docker-archive:own.tar"), "archive");
    assert_eq!(word(&rig, &name), "registry");
    rig.pinfold("image load own.tar").ok();
    evict(&rig, &registry);
    assert_eq!(word(&rig, &name), "archive");
}
