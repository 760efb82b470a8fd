//! The Rust API, from a program with threads.

use std::thread;

use pinfold::{Attachment, Job, Notice, Order, Pinfold, RunOptions, Status};

use crate::rig::{Ran, Rig};

fn job(command: &[&str]) -> Job {
    Job { command: Some(command.iter().map(|word| (*word).into()).collect()), ..Job::default() }
}

#[test]
fn jobs_run_from_many_threads_while_others_come_and_go() {
    let rig = Rig::new();
    let pinfold = &Pinfold::open(&rig.path("home")).unwrap();
    thread::scope(|scope| {
        // A parent-death signal, tied to a thread, would end this one early.
        scope.spawn(|| pinfold.run(&job(&["sleep", "30"])).ok());
        for worker in 0..8 {
            scope.spawn(move || {
                for round in 0..10 {
                    let text = format!("{worker}-{round}");
                    assert_eq!(pinfold.run(&job(&["printf", &text])).ok(), text);
                }
            });
        }
    });
}

#[test]
fn a_cancel_sent_before_the_start_is_not_lost() {
    let rig = Rig::new();
    let pinfold = Pinfold::open(&rig.path("home")).unwrap();
    let control = pinfold::Control::default();
    let notify = |notice| {
        if notice == Notice::Starting {
            control.send(Order::Cancel(15));
        }
    };
    let attachment =
        Attachment { control: control.clone(), notify: &notify, ..Attachment::default() };
    let outcome = pinfold.engine().run(&job(&["sleep", "30"]), &RunOptions::default(), attachment);
    assert_eq!((outcome.status, outcome.signal), (Status::Cancelled, Some(15)));
}
