//! A build's progress, as server-sent events.

use pinfold_engine::{BuildEvent, BuildStep, Notice, Signer};
use serde_json::{Value, json};
use utoipa::ToSchema;

use crate::api::sse::{self, EventBytes};

/// `started` and `finished` hold `{step, steps, stage, line, instruction}`, and `finished` adds `{cached, duration_ms}`.
/// `output` holds `{step}` and `{text}`, or `{base64}` for a chunk that is not whole UTF-8. `ran` holds `{step, outcome}`,
/// without the output. `fetching` holds `{done_bytes, total_bytes}`, `waiting` holds `{id, reserved_usd}` and `warning`
/// holds `{message}`. The last event is `end` with the image, or `error`. A stream without one of those was cut off.
#[derive(ToSchema)]
pub(super) struct BuildProgress {
    #[schema(pattern = "^(started|output|ran|finished|fetching|waiting|warning|end|error)$")]
    event: &'static str,
    /// The event's data, as JSON.
    #[schema(value_type = String)]
    data: Value,
}

impl BuildProgress {
    pub(super) fn new(event: &'static str, data: Value) -> Self {
        Self { event, data }
    }

    pub(super) fn into_bytes(self) -> EventBytes {
        sse::encode(self.event, None, self.data)
    }
}

pub(super) fn describe(event: BuildEvent, signer: &Signer) -> Option<BuildProgress> {
    let (name, data) = match event {
        BuildEvent::Started(step) => ("started", describe_step(step)),
        BuildEvent::Output(step, bytes) => {
            let mut data = sse::text_or_base64(bytes.to_vec());
            data["step"] = step.number.into();
            ("output", data)
        }
        BuildEvent::Ran(step, outcome) => {
            ("ran", json!({"step": step.number, "outcome": signer.without_output(outcome.clone())}))
        }
        BuildEvent::Finished { step, is_cached, duration } => {
            let mut data = describe_step(step);
            data["cached"] = is_cached.into();
            data["duration_ms"] = (duration.as_millis() as u64).into();
            ("finished", data)
        }
        BuildEvent::Notice(Notice::Fetching { done_bytes, total_bytes }) => {
            ("fetching", json!({"done_bytes": done_bytes, "total_bytes": total_bytes}))
        }
        BuildEvent::Notice(Notice::AwaitingApproval { id, reserved_usd }) => {
            ("waiting", json!({"id": id, "reserved_usd": reserved_usd}))
        }
        BuildEvent::Notice(Notice::Warning(message)) => ("warning", json!({"message": message})),
        BuildEvent::Notice(_) => return None,
    };
    Some(BuildProgress::new(name, data))
}

fn describe_step(BuildStep { number, count, stage, line, text }: &BuildStep) -> Value {
    json!({"step": number, "steps": count, "stage": stage, "line": line, "instruction": text})
}
