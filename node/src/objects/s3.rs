//! Setting up the client for S3, from the node's `AWS_*` variables, and reading its errors.
//!
//! Keys and endpoints are not settings, because any client can read and change those.

use object_store::RetryConfig;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};

/// It sends nothing yet. Without keys, object_store would ask the cloud's metadata address for some, so that is refused
/// unless `machine_credentials` allows it.
pub(super) fn connect(
    bucket: &str,
    variables: impl IntoIterator<Item = (String, String)>,
    machine_credentials: bool,
) -> Result<AmazonS3, String> {
    let mut builder = AmazonS3Builder::new();
    for (name, value) in variables.into_iter().filter(|(name, value)| name.starts_with("AWS_") && !value.is_empty()) {
        if let Ok(key) = name.to_ascii_lowercase().parse() {
            builder = builder.with_config(key, value);
        }
    }
    let has_keys = [Key::AccessKeyId, Key::SecretAccessKey].iter().all(|key| builder.get_config_value(key).is_some());
    if !has_keys && !machine_credentials {
        return Err(
            "it has no credentials. Start every node with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or set \
                    objects.machine_credentials to use the role of its machine or container"
                .to_owned(),
        );
    }
    if let Some(endpoint) = builder.get_config_value(&Key::S3Endpoint).or(builder.get_config_value(&Key::Endpoint)) {
        // object_store panics when it signs a request whose address does not parse.
        let url = reqwest::Url::parse(&endpoint).ok().filter(|_| endpoint.bytes().all(|byte| byte.is_ascii_graphic()));
        match url.as_ref().map(reqwest::Url::scheme) {
            Some("http") => builder = builder.with_allow_http(true),
            Some("https") => {}
            _ => return Err(format!("its endpoint {endpoint:?} is not an http:// or https:// address")),
        }
    }
    let is_plain =
        |key| builder.get_config_value(key).is_none_or(|text| text.bytes().all(|byte| byte.is_ascii_graphic()));
    if ![Key::AccessKeyId, Key::Token, Key::Region].iter().all(is_plain) {
        return Err("its key id, session token or region has a space or a control character".to_owned());
    }
    // It fails only if a provider has been installed.
    #[expect(deprecated, reason = "ring has no post-quantum key exchange, which S3 does not require")]
    rustls::crypto::ring::default_provider().install_default().ok();
    let builder = builder.with_bucket_name(bucket).with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
    builder.build().map_err(|error| error.to_string())
}

/// Why trying again cannot help, if so. object_store gives every failed listing the same kind of error, and takes a
/// missing bucket for a missing key, so only S3's own code in the text tells.
pub(super) fn lasting_cause(error: &object_store::Error) -> Option<&'static str> {
    match error.to_string().split_once("<Code>")?.1.split_once("</Code>")?.0 {
        "NoSuchBucket" => Some("its bucket does not exist"),
        "AccessDenied" => Some("the node's keys are denied access"),
        "InvalidAccessKeyId" | "SignatureDoesNotMatch" => Some("the node's keys are not accepted"),
        _ => None,
    }
}
