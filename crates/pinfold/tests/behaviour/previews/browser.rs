//! Previews in headless Chromium, in a closed network.

use serde_json::json;

use super::{Preview, configure, start_application};
use crate::dashboard::browser::{browser_script, run_script};
use crate::rig::Rig;
use crate::rig::image::fixtures;
use crate::server::client::{Client, sh};
use crate::server::harness::{Server, ServerRig};

/// The rig's network is its own, so this port is free.
const DOMAIN: &str = "preview_domain = 'previews.example.test:7420'";

fn serve_with_tls(rig: &ServerRig) -> Server<'_> {
    let words = "serve --listen 11.0.1.1:7420 --tls-cert server.crt --tls-key server.key";
    rig.serve_by(&mut rig.pinfold(words))
}

/// Starts Vite with no settings, and gives the session's path.
fn start_vite(client: &Client) -> String {
    let modules = format!("{}/vite/node_modules", fixtures());
    assert!(std::fs::exists(&modules).unwrap(), "run scripts/fixtures first");
    let request = json!({"binds": [format!("{modules}:/vite/node_modules")]});
    let session = client.post("/v1/sessions", request).json(201);
    let session = format!("/v1/sessions/{}", session["id"].as_str().unwrap());
    let script = r#"
        echo '<h1></h1><script type="module" src="/main.js"></script>' >index.html
        echo 'document.querySelector("h1").textContent = "before"; import.meta.hot.accept()' >main.js
        /vite/node_modules/node/bin/node /vite/node_modules/vite/bin/vite.js >/tmp/vite.log 2>&1 &
        until grep -q Local /tmp/vite.log; do kill -0 $! || exec cat /tmp/vite.log; sleep 0.1; done
        echo ready; wait"#;
    client.ready(&client.start(&session, sh(script)));
    session
}

#[test]
fn vite_reloads_live_in_a_tab_that_the_dashboard_opened() {
    let rig = configure(Rig::new().online(), "");
    let server = rig.serve();
    let ada = server.client("ada");
    let session = start_vite(&ada);
    let mut node = browser_script(&rig, &server, "previews/from_dashboard.mjs");
    run_script(node.env("ADA_KEY", &ada.key).env("SESSION", session.rsplit('/').next().unwrap()));
}

#[test]
fn vite_reloads_live_on_a_real_domain_from_a_link_on_another_site() {
    let rig = configure(Rig::new().online(), DOMAIN);
    let server = serve_with_tls(&rig);
    let ada = server.client("ada");
    let session = start_vite(&ada);
    let mut node = browser_script(&rig, &server, "previews/from_link.mjs");
    node.env("LINK", Preview::of(&ada, &session, 5173).link);
    run_script(node.env("SESSION", session.rsplit('/').next().unwrap()));
}

#[test]
fn one_preview_gains_nothing_against_another_or_the_api() {
    let rig = configure(Rig::new().online(), DOMAIN);
    let server = serve_with_tls(&rig);
    let ada = server.client("ada");
    let session = start_application(&ada);
    let mut node = browser_script(&rig, &server, "previews/neighbours.mjs");
    node.env("LINK", Preview::of(&ada, &session, 8000).link);
    run_script(node.env("NEIGHBOURS_LINK", Preview::of(&ada, &session, 8001).link));
}
