import { expect } from 'chai';
import { setImmediate } from 'node:timers/promises';
import { WriteOrder } from '../../src/host/write-order.js';
import { sleep } from '../../src/util/clock.js';
import { KiB } from '../../src/util/units.js';
import { ForwardedDevice } from '../../src/nbd/forwarded-device.js';
import { Scene } from '../soak/scene.js';
import { forEachSeed } from '../support/seeds.js';

/** Each scene leaves a write open on a connection that the guest gives up, and then overwrites it. */
function play(work) {
  return forEachSeed(8, (seed) =>
    Scene.play({ seed }, async (scene) => {
      const { guest, owner, site } = scene;
      guest.reconnect(owner);
      await scene.work(1, 'write');
      await work({
        ...{ scene, guest, owner },
        other: site.hosts.find((host) => host !== owner),
        disk: owner.agent.parts.disks.get(guest.name),
        pause: (ms) => sleep(site.clock, ms),
        write: (device = guest) => guest.model.change(device, 'write', 0, 4 * KiB),
        setMode: (mode) => scene.ask({ command: 'set', disk: guest.name, mode }),
        restartGuest() {
          guest.reboot();
          guest.reconnect(owner);
        },
        async connectAgain() {
          const socket = site.network.connect({ host: guest, process: guest.process }, owner, false);
          return { socket, device: await ForwardedDevice.open({ clock: guest.process }, socket, guest.name, 5000) };
        },
      });
      await sleep(site.clock, 10_000);
      await scene.expectWhole();
    }),
  );
}

describe('a write from a connection that was left does not land on a newer one', () => {
  it('when it is in a record that the pool fails, and the newer one is in the queue', () =>
    play(async ({ scene, owner, disk, pause, write, restartGuest }) => {
      const { troubles } = scene.site;
      const failing = (_, operation, path) =>
        operation === 'write' && path.endsWith('.seg') ? { error: 'EIO', delayMs: 1000 } : undefined;
      troubles.add(failing);
      void write();
      await pause(200);
      restartGuest();
      const second = write();
      await pause(50);
      const releasing = disk.release(owner.id);
      await scene.until('the disk to close', () => !scene.owner);
      troubles.delete(failing);
      await Promise.all([releasing, second]);
    }));

  it('when both are held for write-through during a handover', () =>
    play(async ({ other, disk, pause, write, setMode, restartGuest }) => {
      await setMode('write-through');
      const releasing = disk.release(other.id, undefined, () => pause(430));
      await pause(10);
      void write();
      await pause(130);
      restartGuest();
      await Promise.all([releasing, write()]);
    }));

  it('when write-through ends just before a handover', () =>
    play(async ({ guest, owner, other, disk, pause, write, setMode }) => {
      await setMode('write-through');
      let handOver;
      const isPrepared = new Promise((resolve) => (handOver = resolve));
      const releasing = disk.release(other.id, undefined, () => isPrepared);
      await pause(20);
      const first = write();
      await pause(205);
      await setMode('write-back');
      guest.reconnect(owner);
      await Promise.race([first, pause(60)]);
      const second = first.then(() => write());
      await Promise.race([second, pause(10)]);
      handOver();
      await Promise.all([releasing, second]);
    }));

  it('when both wait for a disk that cannot be opened', () =>
    play(async ({ scene, owner, disk, pause, write, restartGuest, connectAgain }) => {
      const { device } = await connectAgain();
      await write(device);
      await disk.release(owner.id);
      const heal = scene.trouble(/^\/catalog/, { error: 'EIO' }, owner);
      void write();
      await pause(10);
      restartGuest();
      await pause(500);
      const second = write(device);
      await pause(485);
      heal();
      await second;
    }));

  it("when it is that connection's first, and waits for the catalog", () =>
    play(async ({ scene, guest, owner, pause, write, connectAgain }) => {
      const { socket, device } = await connectAgain();
      const heal = scene.trouble(/^\/catalog/, { delayMs: 3000 }, owner);
      const first = write({
        write: (at, data) => device.write(at, Buffer.from(data)).catch(() => guest.write(at, data)),
      });
      await pause(1500);
      heal();
      socket.destroy();
      await first;
      await write();
    }));
});

describe('a write that waits for a route a second time', () => {
  it('goes on although its first search has failed since', async () => {
    const order = new WriteOrder();
    let failFirst;
    const first = order.wait(1, new Promise((_, reject) => (failFirst = reject)));
    await Promise.all([first, order.wait(2, Promise.resolve())]);
    failFirst(new Error('out of time'));
    const again = order.wait(1, Promise.resolve()).then(() => 'released');
    expect(await Promise.race([again, setImmediate('stuck')])).to.equal('released');
  });
});
