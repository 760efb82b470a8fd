//! Oversized images and decompression bombs are refused before they use much disk, memory or time.

use std::process::Command;
use std::{env, fs};

use pinfold_model::code;
use tar::EntryType;

use crate::kit::child::{self, ChildTask};
use crate::kit::layer::{gzip, zstd};
use crate::kit::{Layer, MockServer, TestImage, TestStore, assert_refused};

const MIB: usize = 1 << 20;

#[test]
fn an_oversized_image_is_refused_before_any_layer_is_fetched() {
    for sizes in [[6 << 30, 5 << 30], [u64::MAX, 2]] {
        let mut test_image = TestImage::words(&["a", "b"]);
        for (index, size) in sizes.into_iter().enumerate() {
            test_image.top["layers"][index]["size"] = size.into();
        }
        let fixture = TestStore::new();
        let mock = MockServer::serving(&test_image);
        assert_refused(fixture.get(&mock.image()), code::IMAGE_TOO_LARGE, "the most is 10");
        assert!(mock.requests(test_image.digest_at("/layers/0")).is_empty());
    }
}

#[test]
fn whatever_inflates_past_the_limit_is_refused() {
    let fixture = TestStore::with(|settings| settings.max_unpacked_bytes = MIB as u64);
    let half = |name| Layer::default().file(name, vec![0; 600 << 10]);
    let sparse = Layer::default().pax(&[("GNU.sparse.size", "1099511627776")]).and("f");
    let folders = (0..300).map(|n| format!("{n}/ ")).collect::<String>();
    for layers in [
        vec![Layer::default().file("f", vec![0; 2 * MIB])],
        vec![half("a"), half("b")],
        vec![half("a"), Layer::of("copy=>a")],
        vec![Layer(vec![0; 2 * MIB])],
        vec![sparse],
        vec![Layer::of(&folders)],
        vec![Layer::of(&format!("a/{0}f b/{0}f", "d/".repeat(200)))],
    ] {
        assert_refused(fixture.unpack(&layers), code::IMAGE_TOO_LARGE, "unpacks to more than 1");
        fixture.assert_empty();
    }
    fixture.unpack(&[half("a")]).unwrap();
    assert_refused(fixture.unpack(&[half("a"), half("b")]), code::IMAGE_TOO_LARGE, "unpacks to");
}

#[test]
fn a_compressed_archive_is_bounded_too() {
    let fixture = TestStore::with(|settings| settings.max_unpacked_bytes = MIB as u64);
    fs::write(fixture.path("bomb"), gzip(&vec![0; 2 * MIB])).unwrap();
    let reference = format!("docker-archive:{}", fixture.path("bomb").display());
    assert_refused(fixture.get(&reference), code::IMAGE_TOO_LARGE, "unpacks to");
    fixture.assert_empty();
}

#[test]
fn an_archive_of_countless_files_is_refused() {
    let fixture = TestStore::new();
    let files = (0..33_000).fold(Layer::default(), |tar, n| tar.file(&n.to_string(), ""));
    fs::write(fixture.path("many"), files.0).unwrap();
    let reference = format!("oci-archive:{}", fixture.path("many").display());
    assert_refused(fixture.get(&reference), code::IMAGE_TOO_LARGE, "32768 files");
}

#[test]
fn a_pull_stops_before_the_disk_is_full() {
    let fixture = TestStore::new();
    let reference =
        fixture.layout(&TestImage::of(&[Layer::default().file("f", vec![0; 40 * MIB])]));
    let mut command = Command::new("unshare");
    let script = r#"mount -t tmpfs -o size=32m small "$0" && exec "$@""#;
    command.args(["-m", "sh", "-c", script]).arg(fixture.path("store"));
    command.arg(env::current_exe().unwrap());
    let result = child::run(&mut ChildTask::new(&fixture, &reference).prepare(command));
    assert_refused(result, code::IMAGE_TOO_LARGE, "would fill the disk");
}

#[test]
fn there_is_room_for_498_layers() {
    let fixture = TestStore::new();
    let layers = vec![Layer::default(); 499];
    assert_refused(fixture.unpack(&layers), code::IMAGE_TOO_LARGE, "499 layers");
    assert_eq!(fixture.unpack(&layers[1..]).unwrap().layers.len(), 498);
}

#[test]
fn huge_headers_and_documents_are_refused() {
    let fixture = TestStore::new();
    for kind in [EntryType::GNULongName, EntryType::GNULongLink, EntryType::XHeader] {
        let layer = Layer::default().raw(kind, "x", &vec![b'n'; MIB + 1], |_| {}).and("f");
        assert_refused(fixture.unpack(&[layer]), code::IMAGE_INVALID, "larger than 1 MiB");
    }
    let filler = "x".repeat(4 * MIB);
    let config = TestImage::words(&[]).configure(|config| config["filler"] = filler.clone().into());
    let mut manifest = TestImage::words(&[]);
    manifest.top["filler"] = filler.into();
    for test_image in [config, manifest] {
        assert_refused(
            fixture.get(&MockServer::serving(&test_image).image()),
            code::IMAGE_TOO_LARGE,
            "4 MiB",
        );
    }
    let nest = |inner: TestImage, _| TestImage::index(&[("linux", &inner)]);
    assert_refused(
        fixture.load(&(0..5).fold(TestImage::words(&[]), nest)),
        code::IMAGE_INVALID,
        "nested",
    );
}

#[test]
fn a_zstd_window_over_32_mib_is_refused() {
    let tar = Layer::of("f").tar();
    let test_image = TestImage::encoded([(zstd(&tar, 26), tar)]);
    assert_refused(TestStore::new().load(&test_image), code::UNSUPPORTED, "window");
}

#[test]
fn memory_stays_under_100_mib_with_many_large_layers() {
    let layers = (0..4).map(|n| {
        let tar = Layer::default().file(&format!("f{n}"), vec![n; 40 * MIB]).tar();
        (zstd(&tar, 25), tar)
    });
    let fixture = TestStore::new();
    let mock = MockServer::serving(&TestImage::encoded(layers));
    let report = child::run(&mut ChildTask::new(&fixture, &mock.image()).command()).unwrap();
    assert!(report.peak_kib < 100 << 10, "{} KiB", report.peak_kib);
}
