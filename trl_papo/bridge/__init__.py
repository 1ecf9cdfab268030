"""The private names, patches and workarounds of TRL, transformers and DeepSpeed, each with its reason.

An override is used wherever one can serve. Otherwise one object is changed for one call (`replaced`), or a library's
function runs as a private copy (`rebound`). No module or class of a library is changed, so other trainers in the same
process are not affected.
"""
