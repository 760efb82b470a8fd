//! Bombs are refused before they cost much.

use std::process::Command;
use std::{env, fs};

use pinfold_model::code;
use tar::EntryType;

use crate::kit::child::{self, Orders};
use crate::kit::layer::{gzip, zstd};
use crate::kit::{Bench, Layer, Mock, Recipe, refused};

const MIB: usize = 1 << 20;

#[test]
fn an_oversized_image_is_refused_before_any_layer_is_fetched() {
    for sizes in [[6 << 30, 5 << 30], [u64::MAX, 2]] {
        let mut recipe = Recipe::words(&["a", "b"]);
        (0..2).for_each(|index| recipe.top["layers"][index]["size"] = sizes[index].into());
        let (bench, mock) = (Bench::new(), Mock::serving(&recipe));
        refused(bench.get(&mock.image()), code::IMAGE_TOO_LARGE, "the most is 10");
        assert!(mock.requests(recipe.digest_at("/layers/0")).is_empty());
    }
}

#[test]
fn whatever_inflates_past_the_limit_is_refused() {
    let bench = Bench::with(|settings| settings.max_unpacked_bytes = MIB as u64);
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
        refused(bench.unpack(&layers), code::IMAGE_TOO_LARGE, "unpacks to more than 1");
        bench.assert_empty();
    }
    bench.unpack(&[half("a")]).unwrap();
    refused(bench.unpack(&[half("a"), half("b")]), code::IMAGE_TOO_LARGE, "unpacks to");
}

#[test]
fn a_compressed_archive_is_bounded_too() {
    let bench = Bench::with(|settings| settings.max_unpacked_bytes = MIB as u64);
    fs::write(bench.path("bomb"), gzip(&vec![0; 2 * MIB])).unwrap();
    let reference = format!("docker-archive:{}", bench.path("bomb").display());
    refused(bench.get(&reference), code::IMAGE_TOO_LARGE, "unpacks to");
    bench.assert_empty();
}

#[test]
fn an_archive_of_countless_files_is_refused() {
    let bench = Bench::new();
    let files = (0..33_000).fold(Layer::default(), |tar, n| tar.file(&n.to_string(), ""));
    fs::write(bench.path("many"), files.0).unwrap();
    let reference = format!("oci-archive:{}", bench.path("many").display());
    refused(bench.get(&reference), code::IMAGE_TOO_LARGE, "32768 files");
}

#[test]
fn a_pull_stops_before_the_disk_is_full() {
    let bench = Bench::new();
    let reference = bench.layout(&Recipe::of(&[Layer::default().file("f", vec![0; 40 * MIB])]));
    let mut command = Command::new("unshare");
    let script = r#"mount -t tmpfs -o size=32m small "$0" && exec "$@""#;
    command.args(["-m", "sh", "-c", script]).arg(bench.path("store"));
    command.arg(env::current_exe().unwrap());
    let result = child::run(&mut Orders::new(&bench, &reference).prepare(command));
    refused(result, code::IMAGE_TOO_LARGE, "would fill the disk");
}

#[test]
fn there_is_room_for_498_layers() {
    let bench = Bench::new();
    let layers = vec![Layer::default(); 499];
    refused(bench.unpack(&layers), code::IMAGE_TOO_LARGE, "499 layers");
    assert_eq!(bench.unpack(&layers[1..]).unwrap().layers.len(), 498);
}

#[test]
fn huge_headers_and_documents_are_refused() {
    let bench = Bench::new();
    for kind in [EntryType::GNULongName, EntryType::GNULongLink, EntryType::XHeader] {
        let layer = Layer::default().raw(kind, "x", &vec![b'n'; MIB + 1], |_| {}).and("f");
        refused(bench.unpack(&[layer]), code::IMAGE_INVALID, "larger than 1 MiB");
    }
    let filler = "x".repeat(4 * MIB);
    let config = Recipe::words(&[]).configure(|config| config["filler"] = filler.clone().into());
    let mut manifest = Recipe::words(&[]);
    manifest.top["filler"] = filler.into();
    for recipe in [config, manifest] {
        refused(bench.get(&Mock::serving(&recipe).image()), code::IMAGE_TOO_LARGE, "4 MiB");
    }
    let nest = |inner: Recipe, _| Recipe::index(&[("linux", &inner)]);
    refused(bench.load(&(0..5).fold(Recipe::words(&[]), nest)), code::IMAGE_INVALID, "nested");
}

#[test]
fn a_zstd_window_over_32_mib_is_refused() {
    let tar = Layer::of("f").tar();
    let recipe = Recipe::encoded([(zstd(&tar, 26), tar)]);
    refused(Bench::new().load(&recipe), code::UNSUPPORTED, "window");
}

#[test]
fn memory_stays_under_100_mib_with_many_large_layers() {
    let layers = (0..4).map(|n| {
        let tar = Layer::default().file(&format!("f{n}"), vec![n; 40 * MIB]).tar();
        (zstd(&tar, 25), tar)
    });
    let (bench, mock) = (Bench::new(), Mock::serving(&Recipe::encoded(layers)));
    let report = child::run(&mut Orders::new(&bench, &mock.image()).command()).unwrap();
    assert!(report.peak_kib < 100 << 10, "{} KiB", report.peak_kib);
}
