"""From a raw frame to a rectified one."""
