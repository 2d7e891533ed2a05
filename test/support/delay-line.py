"""Makes a TUN device that gives each packet back after a delay: delay-line.py DEVICE MILLISECONDS.

It stands in for netem, which many kernels lack. Node.js can neither open such a device nor set so short a timer.
"""
import collections
import fcntl
import os
import select
import struct
import sys
import time

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x1, 0x1000

name, delay = sys.argv[1], float(sys.argv[2]) / 1000
device = os.open("/dev/net/tun", os.O_RDWR)
fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN | IFF_NO_PI))
# Linux would otherwise let each wait run 0.05 ms over.
with open("/proc/self/timerslack_ns", "w") as slack:
    slack.write("1")
print("ready", flush=True)

held = collections.deque()
while True:
    wait = max(0, held[0][0] - time.monotonic()) if held else None
    if select.select([device], [], [], wait)[0]:
        held.append((time.monotonic() + delay, os.read(device, 65536)))
    while held and held[0][0] <= time.monotonic():
        os.write(device, held.popleft()[1])
