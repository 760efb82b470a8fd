//! Requests that start something at another Pinfold, made so that nothing is left there if the answer never comes.
//!
//! That server chooses the id. So before the request is sent, a clean-up file is written with its idempotency key,
//! which the reaper can exchange for the id.

use std::thread;
use std::time::{Duration, Instant};

use pinfold_model::{Result, code};
use reqwest::Method;
use serde_json::{Value, json};

use super::{Remote, START_TIMEOUT};
use crate::cleanup::CleanupFile;
use crate::context::in_doubt;
use crate::http::{Retry, with_json};
use crate::plan::DelegationPlan;

/// In a handle, this and an idempotency key stand for an id that is not known yet.
const KEY_MARK: &str = "key:";
const STARTING_POLL_INTERVAL: Duration = Duration::from_millis(250);

/// A POST that starts a job, a session, or one run of a kept session.
pub(super) struct StartRequest<'a> {
    pub(super) path: &'a str,
    /// Null, or a job that has the plan's name as its idempotency key.
    pub(super) body: Value,
    /// What the handle that undoes the request starts with.
    pub(super) undo_prefix: &'a str,
}

impl Remote {
    /// Sends the request, and has `register` put what it started under the plan's own clean-up file. If either
    /// fails, or this process is killed, the reaper undoes the request.
    pub(super) fn start_there<T>(
        &self,
        plan: &DelegationPlan,
        request: StartRequest,
        register: impl FnOnce(Value) -> Result<T>,
    ) -> Result<T> {
        let http = &self.http;
        let url = http.url(request.path)?;
        let key = plan.name();
        let unanswered = CleanupFile::for_request(&self.context, plan.request.id);
        // guard: unanswered-request-is-undone
        let handle = format!("{}{KEY_MARK}{key}", request.undo_prefix);
        unanswered.write(&handle)?;

        let mut may_have_acted = false;
        // The key makes a repeat harmless.
        let sent =
            http.tracked_request(Method::POST, &url, Retry::Always, &mut may_have_acted, |post| {
                with_json(post, &request.body)
                    .header("idempotency-key", &key)
                    .timeout(START_TIMEOUT)
            });
        let started = sent.and_then(|answer| {
            let started = register(http.json(http.check_status(answer)?)?)?;
            unanswered.remove().map(|()| started)
        });
        started.map_err(|error| {
            if may_have_acted {
                return if plan.is_session { error } else { in_doubt(error) };
            }
            if let Err(error) = unanswered.remove() {
                tracing::debug!(%error, "cannot remove a refused request's file");
            }
            error
        })
    }

    /// Gives a handle that has an id in place of any idempotency key. `None` if that key's request has started
    /// nothing, and now never will.
    pub(super) fn resolve_handle(&self, handle: &str) -> Result<Option<String>> {
        let Some((prefix, key)) = handle.split_once(KEY_MARK) else {
            return Ok(Some(handle.to_owned()));
        };
        let url = self.http.url("/v1/idempotency-keys/close")?;
        let body = json!({"idempotency_key": key, "provider": "local"});
        let began = Instant::now();
        while began.elapsed() < START_TIMEOUT {
            let answer: Value = match self.http.send_json(Method::POST, &url, Retry::Always, &body)
            {
                // Release 0.1.0 lacks the route. It takes only jobs, which end at their time limits.
                Err(error) if error.code == code::ROUTE_NOT_FOUND => return Ok(None),
                response => self.http.json(response?)?,
            };
            if answer["id"].is_null() {
                return Ok(None);
            }
            if answer["starting"] != true {
                return Ok(Some(format!("{prefix}{}", self.http.id(&answer["id"])?)));
            }
            thread::sleep(STARTING_POLL_INTERVAL);
        }
        Err(self.context.unavailable("a session that is no longer wanted is still starting there"))
    }
}
