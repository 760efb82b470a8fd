//! Resolving and reading paths without a mount. Every merged view in the other tests is also
//! compared with `LayerStack`.

use std::fs;
use std::path::Path;

use pinfold_image::LayerStack;
use pinfold_model::code;
use tar::EntryType;

use crate::kit::{Layer, TestImage, TestStore, assert_refused};

#[test]
fn links_resolve_inside_the_image() {
    let fixture = TestStore::new();
    let lower = "usr/bin/sh bin->usr/bin gone/f etc/resolv.conf->/run/none/resolv.conf";
    let image =
        fixture.load(&TestImage::words(&[lower, ".wh.gone up->../../.. loop->loop"])).unwrap();
    let stack = LayerStack::new(&image.layers);
    for (path, real, exists) in [
        ("/", "/", true),
        ("bin/./sh", "/usr/bin/sh", true),
        ("/bin/..", "/usr", true),
        ("/up/../bin", "/usr/bin", true),
        ("/etc/resolv.conf", "/run/none/resolv.conf", false),
        ("/bin/new/deeper", "/usr/bin/new/deeper", false),
        ("/none/../bin/sh", "/usr/bin/sh", true),
        ("/bin/sh/below", "/usr/bin/sh/below", false),
        ("/gone/f", "/gone/f", false),
    ] {
        let resolved = stack.resolve(Path::new(path)).unwrap();
        assert_eq!((resolved.path.to_str(), resolved.metadata.is_some()), (Some(real), exists));
    }
    assert_refused(stack.resolve(Path::new("/loop")), code::IMAGE_INVALID, "too many links");
    assert_refused(stack.resolve("/a/..".repeat(2049).as_ref()), code::IMAGE_INVALID, "too long");
}

#[test]
fn only_regular_files_of_the_image_are_read() {
    let fixture = TestStore::new();
    fs::write(fixture.path("host"), "secret").unwrap();
    let layer = Layer::of(&format!("f=four d/ out->{}", fixture.path("host").display()));
    let image =
        fixture.unpack(&[layer.entry(EntryType::Fifo, "pipe", 0o644, (0, 0), b"")]).unwrap();
    let read = |path, limit| LayerStack::new(&image.layers).read(Path::new(path), limit);
    assert_eq!(read("/f", 4).unwrap().unwrap(), b"four");
    assert_eq!((read("/none", 9), read("/out", 9)), (Ok(None), Ok(None)));
    assert_refused(read("/f", 3), code::IMAGE_INVALID, "larger than");
    assert_refused(read("/pipe", 9), code::IMAGE_INVALID, "not a regular file");
    assert_refused(read("/d", 9), code::IMAGE_INVALID, "not a regular file");
}

#[test]
fn an_empty_stack_has_nothing() {
    let resolved = LayerStack::new(&[]).resolve(Path::new("/a/../b")).unwrap();
    assert!(resolved.path == Path::new("/b") && resolved.metadata.is_none());
}
