//! OpenAPI schemas for the types whose JSON is not derived from their fields.

use utoipa::openapi::RefOr;
use utoipa::openapi::schema::{AdditionalProperties, ObjectBuilder, OneOfBuilder, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

use crate::{
    Bind, DenyRule, Digest, EgressRule, Host, ImageRef, Protocol, PublishedPort, SecretRef,
    VolumeAttachment,
};

/// Stands, in a schema, for a field that [`amount`](crate::amount) reads.
pub enum Quantity {}

macro_rules! schemas {
    ($($kind:ty => $schema:expr;)*) => {$(
        impl ToSchema for $kind {}

        impl PartialSchema for $kind {
            fn schema() -> RefOr<Schema> {
                $schema.into()
            }
        }
    )*};
}

schemas! {
    Bind => text("`HOSTPATH:PATH[:rw]`");
    DenyRule => text("A name, `*.NAME`, an address, or a range such as `203.0.113.0/24`");
    PublishedPort => text("`[ADDRESS:]HOSTPORT:PORT`");
    Digest => text("A SHA-256 hash").pattern(Some("^sha256:[0-9a-f]{64}$"));
    Host => text("A name or an address");
    SecretRef => text("`NAME@HOST[:PORT]`");
    Quantity => OneOfBuilder::new()
        .item(ObjectBuilder::new().schema_type(Type::Number).minimum(Some(0)))
        .item(text("A number with its unit, such as `1.5G` or `90s`"));
    EgressRule => OneOfBuilder::new().item(text("`HOST[:PORT][/udp]`")).item(
        object_with("host")
            .property("port", u16::schema())
            .property("protocol", Protocol::schema()),
    );
    VolumeAttachment => OneOfBuilder::new().item(text("`NAME[:rw|ro|wo[:PREFIX[:SIZE]]]`")).item(
        object_with("volume_name")
            .property("access_mode", text("`read_write` (the default), `read_only` or `write_only`"))
            .property("path_prefix", String::schema())
            .property("max_bytes", Quantity::schema())
            .property("sync_interval", Quantity::schema()),
    );
    ImageRef => OneOfBuilder::new()
        .item(text("`[REGISTRY/]REPOSITORY[:TAG][@DIGEST]`, a cached image's digest, or `host`"))
        .item(
            object_with("repository")
                .property("registry", String::schema())
                .property("tag", String::schema())
                .property("digest", Digest::schema()),
        );
}

fn text(description: &str) -> ObjectBuilder {
    ObjectBuilder::new().schema_type(Type::String).description(Some(description))
}

fn object_with(required: &str) -> ObjectBuilder {
    ObjectBuilder::new()
        .property(required, String::schema())
        .required(required)
        .additional_properties(Some(AdditionalProperties::FreeForm(false)))
}
