//! Fetches, verifies, unpacks and caches OCI images.
