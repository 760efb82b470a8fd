//! Runs the tool on a small workspace, with the real compiler. The `as_root` tests make namespaces.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::process::Command;

use tempfile::TempDir;

const LIBRARY: &str = r#"
pub struct Limits { pub memory: u32, pub pids: u32 }

pub const SCRIPT: &str = include_str!("page.js");

pub fn limits(memory: u32) -> Limits {
    // guard: value
    let pids = 10;
    Limits {
        // guard: field
        memory: memory.min(64),
        // guard: shorthand
        // guard: shorthand-again
        pids,
    }
}

// guard: body
pub fn allowed(ports: &[u32]) -> Vec<u32> {
    let mut allowed = Vec::new();
    // guard: loop
    for port in ports {
        // guard: condition
        if *port > 1 {
            allowed.push(match *port {
                // guard: arm
                7 => { 70 }
                other => other,
            });
        }
    }
    // guard: statement
    allowed.sort();
    allowed
}

#[test]
fn limits_hold() {
    assert_eq!((limits(99).memory, limits(99).pids), (64, 10));
}

#[test]
fn ports_are_filtered() {
    assert_eq!(allowed(&[7, 1, 3]), [3, 70]);
}

#[test]
fn the_script_escapes() {
    let script = std::hint::black_box(SCRIPT);
    assert!(std::process::Command::new("node").args(["-e", script]).status().unwrap().success());
}
"#;

const SCRIPT: &str = "// guard: script-value\nconst a = 1;\nlet b = 0;\n\
                      // guard: script-statement\nb += 1;\nprocess.exit(a + b - 2);\n";

/// Each guard's name, test and replacement.
const GUARDS: [[&str; 3]; 11] = [
    ["value", "limits_hold", "ORIGINAL + 1"],
    ["field", "limits_hold", "memory"],
    ["shorthand", "limits_hold", "0"],
    ["shorthand-again", "limits_hold", "1"],
    ["body", "ports_are", "ports.to_vec()"],
    ["loop", "ports_are", ""],
    ["condition", "ports_are", "true"],
    ["arm", "ports_are", "7"],
    ["statement", "ports_are", ""],
    ["script-value", "the_script", "ORIGINAL + 1"],
    ["script-statement", "the_script", ""],
];

struct Workspace(TempDir);

impl Workspace {
    fn new(library: &str, guards: &[[&str; 3]]) -> Self {
        let workspace = Self(TempDir::new().unwrap());
        workspace.write("Cargo.toml", "[workspace]\nresolver = '3'\nmembers = ['crates/*']");
        workspace.write("crates/app/Cargo.toml", "[package]\nname = 'pinfold'\nedition = '2024'");
        workspace.write("crates/app/src/lib.rs", library);
        let entry = |[name, test, with]: &[&str; 3]| {
            format!("[{name}]\ntest = '{test}'\nwith = '{with}'\nsuite = 'pinfold/lib'\n")
        };
        workspace.write("crates/app/guards.toml", &guards.iter().map(entry).collect::<String>());
        workspace
    }

    fn write(&self, name: &str, contents: &str) {
        let path = self.0.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    /// Runs the tool, checks its exit code, and gives all that it printed.
    #[track_caller]
    fn run(&self, arguments: &str, exit_code: i32) -> String {
        let mut tool = Command::new(env!("CARGO_BIN_EXE_pinfold-guards"));
        tool.args(arguments.split_whitespace()).current_dir(&self.0);
        tool.env("GUARDS_CARGO", env!("CARGO")).env("GUARDS_COPY", "copy");
        let output = tool.env_remove("CARGO_BUILD_BUILD_DIR").output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(output.status.code(), Some(exit_code), "{text}");
        text
    }
}

#[track_caller]
fn assert_has(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

#[test]
fn check_lists_every_mistake() {
    let library = "// guard: constant\nconst A: u8 = 1;\n\
                   // guard: unlisted\nfn a() {\n// guard: twice\nb();\n// guard: twice\nb();\n\
                   // guard: no-value\nlet c = 1;\n// guard: bad-rust\nlet d = 1;\n}\n\
                   #[test] fn exists() {}";
    let guards = [
        ["constant", "exists", "2"],
        ["twice", "is_missing", ""],
        ["no-value", "exists", ""],
        ["bad-rust", "exists", "1 +"],
        ["unmarked", "exists", ""],
    ];
    assert_has(
        &Workspace::new(library, &guards).run("--check", 1),
        &[
            "lib.rs:1: constant is not above code that can be replaced",
            "lib.rs:3: unlisted has no entry",
            "lib.rs:7: twice is also marked at crates/app/src/lib.rs:5",
            "no-value marks a value or a condition",
            "bad-rust has a `with` that is not Rust",
            "unmarked has no marker",
            "twice names the test \"is_missing\"",
        ],
    );
}

#[test]
fn check_finds_tests_in_modules_and_macros() {
    let library =
        "// guard: a\n// guard: b\nfn f() {}\n#[path = \"cases\"] mod runc { mod files; }";
    let guards = [["a", "runc::files::a_bind", ""], ["b", "files::deep::by_a_macro", ""]];
    let workspace = Workspace::new(library, &guards);
    workspace.write("crates/app/src/cases/files.rs", "mod deep; #[test] fn a_bind_holds() {}");
    workspace.write("crates/app/src/cases/files/deep.rs", "cases! { fn by_a_macro() {} }");
    assert_has(&workspace.run("--check", 0), &["2 guards"]);
}

#[test]
fn a_compile_error_names_its_guard() {
    let mut guards = GUARDS;
    guards[6][2] = "\"not a bool\"";
    let workspace = Workspace::new(LIBRARY, &guards);
    workspace.write("crates/app/src/page.js", SCRIPT);
    assert_has(&workspace.run("--type-check", 1), &["condition: error[E0308]"]);
}

#[test]
fn a_folder_of_other_files_is_not_used_for_the_copy() {
    let workspace = Workspace::new("", &[]);
    workspace.write("copy/notes", "mine");
    assert_has(&workspace.run("--type-check", 1), &["holds other files"]);
    assert!(workspace.0.path().join("copy/notes").exists());
}

mod as_root {
    use super::*;

    #[test]
    fn every_kind_of_marker_is_switched_and_filters_pick_guards() {
        let workspace = Workspace::new(LIBRARY, &GUARDS);
        workspace.write("crates/app/src/page.js", SCRIPT);
        assert_has(&workspace.run("", 0), &["11 of 11 guards caught"]);
        assert_has(&workspace.run("shorthand", 0), &["1 of 1 guards caught"]);
        assert_has(&workspace.run("limits_ arm", 0), &["5 of 5 guards caught"]);
        assert_has(&workspace.run("arm nothing", 1), &["no guard or test has \"nothing\""]);
    }

    #[test]
    fn a_guard_counts_only_if_its_mutation_alone_fails_its_test() {
        let library = "// guard: harmless\n// guard: broken\n// guard: hangs\n// guard: aborts\n\
                       // guard: ignored\nfn f() {}\n\
                       #[cfg(any())]\n// guard: absent\nfn g() {}\n\
                       #[test] fn passes() { f() }\n#[test] fn fails() { panic!() }\n\
                       #[test] #[ignore] fn never_runs() {}";
        let guards = [
            ["harmless", "passes", ""],
            ["broken", "fails", "panic!()"],
            ["hangs", "passes", "loop { std::thread::park() }"],
            ["aborts", "passes", "std::process::abort()"],
            ["ignored", "never_runs", "panic!()"],
            ["absent", "passes", "panic!()"],
        ];
        assert_has(
            &Workspace::new(library, &guards).run("--timeout 5", 1),
            &[
                "SURVIVED  harmless",
                "FAILS UNMUTATED  broken",
                "TIMED OUT  hangs",
                "CRASHED  aborts",
                "NO SUCH TEST  ignored",
                "NOT IN THE SUITE  absent",
                "scripts/guards aborts absent broken hangs harmless ignored",
            ],
        );
    }

    #[test]
    fn the_program_that_a_suite_drives_is_switched_too() {
        let workspace = Workspace::new("", &[]);
        workspace.write("crates/app/guards.toml", "[exits]\ntest = 'refuses'");
        workspace.write(
            "crates/app/src/main.rs",
            "fn main() {\n// guard: exits\nstd::process::exit(3);\n}",
        );
        workspace.write(
            "crates/app/tests/behaviour/main.rs",
            r#"#[test] fn refuses() {
                let program = std::env::var("PINFOLD_TEST_BINARY").unwrap();
                assert_eq!(std::process::Command::new(program).status().unwrap().code(), Some(3));
            }"#,
        );
        assert_has(&workspace.run("", 0), &["caught  exits"]);
    }
}
