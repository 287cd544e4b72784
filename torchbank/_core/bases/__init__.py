"""Cosine, lapped, polyphase and block transforms, for the banks that use no kernel."""
