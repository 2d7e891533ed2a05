/** A log with its replicas in the local pools of two hosts. The disk begins on host a, with host b as its peer. */
import { expect } from 'chai';
import { sleep } from '../../src/util/clock.js';
import { KiB } from '../../src/util/units.js';
import { joinForRecovery } from '../soak/batches.js';
import { rebuildCatalog, replaceCatalog } from '../soak/mistakes.js';
import { Scene } from '../soak/scene.js';
import { fill } from '../soak/steps.js';
import { ownedDisk, reopenDisk } from '../support/insides.js';
import { failureOf } from '../support/seeds.js';

const TAKEOVER_MS = 8000;
const PAUSE_MS = 3000;

/** `work` also gets the hosts by their names. Something is staged when it begins, and nothing is destaged unless it must be. */
function play(hostCount, work, seed = 1) {
  return Scene.play({ seed, layout: 'hosts', poolCount: hostCount }, async (scene) => {
    scene.guest.reconnect(scene.site.host('a'));
    await scene.work(1, 'write');
    await scene.until('host a to own the disk', () => scene.owner?.id === 'a');
    await scene.ask({ command: 'moveLog', disk: 'vm1', pools: ['ssd@a', 'ssd@b'] });
    await untilOn(scene, 'a', 'b');
    await fill(scene);
    expect(scene.insides.log.isDrained).to.equal(false);
    await work(scene, Object.fromEntries(scene.site.hosts.map((host) => [host.id, host])));
  });
}

/** Waits until the disk is open with a whole replica on each of these hosts, and has no other. */
function untilOn(scene, ...hosts) {
  const isThere = () => {
    const { pools, shared } = scene.record;
    const isSettled = scene.owned && !scene.insides.hasLostReplica && !shared.wantedPools;
    const names = `${shared.pools.toSorted()}`;
    return isSettled && names === `${hosts.map((id) => `ssd@${id}`)}` && pools.every((it) => !it.fromEpoch);
  };
  return scene.until(`the log to be on ${hosts}`, isThere);
}

/** Keeps the guest busy during `work`. No request may fail or be lost. Gives the longest time that one took. */
async function underLoad(scene, work) {
  const { guest } = scene;
  let isOver = false;
  guest.longestWaitMs = 0;
  const working = guest.work(() => isOver, [200]);
  await work();
  isOver = true;
  await working;
  expect([...guest.model.failures, ...guest.model.failedReads]).to.deep.equal([]);
  const { longestWaitMs } = guest;
  await scene.expectWhole();
  return longestWaitMs;
}

function destroy({ site }, host) {
  host.cutPower();
  expect(site.wipe(`ssd@${host.id}`, { evenIfNeeded: true })).to.equal(true);
}

/** Whether a write is in the image by the time that it is answered. */
async function writesThrough(scene) {
  const { guest } = scene;
  const before = scene.image.subarray(0, 4 * KiB);
  await guest.model.change(guest, 'write', 0, 4 * KiB);
  return guest.model.newestIn(scene.image) === guest.model.changes.length - 1 && !before.equals(scene.image);
}

const untilWriteBack = (scene) => scene.until('write-back', async () => !(await writesThrough(scene)));

async function expectWaitingFor(scene, host, hosts) {
  const { message } = await failureOf(scene.ask({ command: 'drain', disk: 'vm1' }, host));
  expect(message).to.include(`It waits for host ${hosts}.`).and.include('recover --discard-staged');
  expect(scene.owner).to.equal(undefined);
}

describe('a log on two hosts', () => {
  describe('whose owner is destroyed with its SSD', () => {
    for (const [through, isRedisUp] of [
      ['b', true],
      ['c', true],
      ['b', false],
    ]) {
      it(`is served through host ${through} within 8 s, with Redis ${isRedisUp ? 'up' : 'down'}`, () =>
        play(3, async (scene, hosts) => {
          scene.site.redis.isUp = isRedisUp;
          const waitedMs = await underLoad(scene, async () => {
            await sleep(scene.site.clock, 3000);
            destroy(scene, hosts.a);
            scene.guest.reconnect(hosts[through]);
            await scene.work(1, 'write');
            await untilOn(scene, 'b', 'c');
          });
          expect(waitedMs).to.be.below(TAKEOVER_MS);
          await untilWriteBack(scene);
        }));
    }

    it("is read within 8 s on the only other host, where writes wait for the image's lock without an error", () =>
      play(2, async (scene, { a, b }) => {
        const { guest, site } = scene;
        // As on NFS, the lock outlasts the I/O timeout. As with QEMU, the guest never sends a request again unasked.
        site.lockLeaseMs = 90_000;
        guest.patienceMs = Infinity;
        await new Promise((resolve) => {
          a.onLanded = (target) => target === 'image' && resolve();
          void a.command({ command: 'drain', disk: 'vm1' });
        });
        destroy(scene, a);
        guest.reconnect(b);
        const startedMs = site.clock.nowMs();
        expect(await guest.model.checkRead(guest)).to.equal(true);
        expect(site.clock.nowMs() - startedMs).to.be.below(TAKEOVER_MS);
        await scene.until('write-through', () => writesThrough(scene));
        expect(guest.model.failures).to.deep.equal([]);
      }));
  });

  describe('whose peer is destroyed', () => {
    it('pauses its guest for less than 3 s, and backfills a third host', () =>
      play(3, async (scene, { a, b, c }) => {
        const waitedMs = await underLoad(scene, async () => {
          destroy(scene, b);
          await untilOn(scene, 'a', 'c');
        });
        expect(waitedMs).to.be.below(PAUSE_MS);
        await untilWriteBack(scene);
        destroy(scene, a);
        scene.guest.reconnect(c);
        await scene.expectWhole();
      }));

    it('writes through while it has no other host, and writes back once it has', () =>
      play(2, async (scene, { b }) => {
        const waitedMs = await underLoad(scene, async () => {
          destroy(scene, b);
          await untilOn(scene, 'a');
        });
        expect(waitedMs).to.be.below(PAUSE_MS);
        expect(await writesThrough(scene)).to.equal(true);
        scene.guest.model.checkComplete(scene.image);
        await b.start();
        await untilOn(scene, 'a', 'b');
        await untilWriteBack(scene);
      }));

    it('does not count a third host in the zone of its owner', () =>
      play(3, async (scene, { a, b, c }) => {
        for (const host of [c, a]) {
          host.kill();
          host.zone = 'rack';
          await host.start();
        }
        await scene.expectWhole();
        destroy(scene, b);
        await untilOn(scene, 'a');
        await sleep(scene.site.clock, 10_000);
        expect(await writesThrough(scene)).to.equal(true);
      }));
  });

  for (const [how, fate] of Object.entries({ fails: { error: 'EIO' }, hangs: { delayMs: 3_600_000 } })) {
    for (const left of [['b'], ['b', 'c']]) {
      it(`goes on with no error when the owner's SSD ${how}, in a cluster of ${left.length + 1}`, () =>
        play(left.length + 1, async (scene) => {
          const waitedMs = await underLoad(scene, async () => {
            scene.trouble(/^\/ssd@a/, fate);
            await untilOn(scene, ...left);
            await sleep(scene.site.clock, 10_000);
          });
          expect(waitedMs).to.be.below(PAUSE_MS);
        }));
    }
  }

  for (const first of ['a', 'b']) {
    it(`is served after all hosts have lost power, once host ${first} alone is back`, () =>
      play(3, async (scene, hosts) => {
        scene.site.cutAllPower();
        scene.guest.reconnect(hosts[first]);
        await hosts[first].start();
        await scene.expectWhole();
        await underLoad(scene, () => scene.work(5, 'write'));
      }));
  }

  for (const directions of [['ab'], ['ba'], ['ab', 'ba']]) {
    const cut = ({ site }) =>
      directions.forEach(([from, to]) => site.network.cuts.add({ from: site.host(from), to: site.host(to) }));
    const named = directions.map(([from, to]) => `from ${from} to ${to}`).join(' and ');

    it(`goes on with its owner when the network is cut ${named}`, () =>
      play(3, async (scene, { a }) => {
        const waitedMs = await underLoad(scene, async () => {
          cut(scene);
          await untilOn(scene, 'a', 'c');
        });
        expect(waitedMs).to.be.below(PAUSE_MS);
        expect(scene.owner).to.equal(a);
      }));

    it(`goes on with the peer when the network is cut ${named}, and the owner has lost the catalog too`, () =>
      play(2, async (scene, { a, b }) => {
        const { guest, site } = scene;
        const { device } = scene.owned;
        cut(scene);
        site.network.withoutRedis.add(a);
        const heal = scene.trouble(/^\/catalog/, { delayMs: 15_000 }, a);
        // It writes what is there already, since a write that is never answered may still count.
        const stranded = failureOf(device.write(0, await guest.read(0, 4 * KiB)));
        guest.reconnect(b);
        await fill(scene);
        expect(ownedDisk(b.agent, 'vm1')).not.to.equal(undefined);
        heal();
        await stranded;
        await scene.expectWhole();
      }));
  }

  it('is not changed by a paused owner that wakes', () =>
    play(3, async (scene, { a, b }) => {
      const { guest, site } = scene;
      const { device } = scene.owned;
      a.process.pause();
      guest.reconnect(b);
      await fill(scene);
      await untilOn(scene, 'b', 'c');
      const changes = () => [...site.volume.names].filter(([path]) => /^\/ssd@[bc].*\.seg$/.test(path));
      const late = Buffer.alloc(4 * KiB, 0xee);
      a.process.resume();
      await failureOf(device.write(0, late));
      await scene.until('the old owner to give the disk up', () => !ownedDisk(a.agent, 'vm1'));
      expect(changes().filter(([, { bytes }]) => bytes.includes(late.subarray(0, 512)))).to.deep.equal([]);
      await scene.expectWhole();
    }));

  it('is given up by a paused owner that wakes to find no fence file that could tell it of its successor', () =>
    play(2, async (scene, { a, b }) => {
      const { guest, site } = scene;
      a.process.pause();
      site.wipe('ssd@a');
      guest.reconnect(b);
      await fill(scene);
      await b.command({ command: 'drain', disk: 'vm1' });
      await reopenDisk(b.agent, 'vm1');
      // The old owner's connection ends, and with it the file that it had open on the peer.
      b.kill();
      await b.start();
      a.process.resume();
      await scene.until('the old owner to give the disk up', () => !ownedDisk(a.agent, 'vm1'));
      guest.reconnect(a);
      await scene.expectWhole();
    }));

  for (const [what, isEmpty] of [
    ['a copy that was given up', false],
    ['an empty SSD', true],
  ]) {
    it(`is not served by a host that returns with ${what}`, () =>
      play(2, async (scene, { a, b }) => {
        if (isEmpty) destroy(scene, b);
        else b.cutPower();
        // An empty SSD must not pass for current even while the record still lists it.
        if (!isEmpty) await untilOn(scene, 'a').then(() => fill(scene));
        a.cutPower();
        await b.start();
        await sleep(scene.site.clock, 10_000);
        await expectWaitingFor(scene, b, isEmpty ? 'b or a' : 'a');
        await a.start();
        await scene.expectWhole();
        await scene.until('the old copy to be freed', () => !scene.record.shared.stale);
        await untilOn(scene, 'a', 'b');
      }));
  }

  describe('whose copies are both away', () => {
    it('waits, says for which hosts, and is served once one is back', () =>
      play(3, async (scene, { a, b, c }) => {
        for (const host of [a, b]) host.cutPower();
        await sleep(scene.site.clock, 20_000);
        await expectWaitingFor(scene, c, 'a or b');
        scene.guest.reconnect(c);
        await b.start();
        await scene.expectWhole();
      }));

    it('lets an owner that was cut off with its peer change nothing in the image once its writes were given up', () =>
      play(3, async (scene, { a, b, c }) => {
        const { guest, site } = scene;
        const { control } = scene.owned;
        guest.durability.isLost = true;
        guest.disconnect();
        const untilMs = site.clock.nowMs() + 40_000;
        const leftMs = () => Math.max(untilMs - site.clock.nowMs(), 0);
        site.troubles.add((host, _, target) => host !== c && !target.startsWith('/ssd') && { delayMs: leftMs() });
        for (const host of [a, b]) site.network.withoutRedis.add(host);
        site.network.cutOff.add(c);
        await sleep(site.clock, 10_000);
        // NFS has freed their locks by now, so nothing shows that they still run.
        for (const { id } of [a, b]) site.volume.locks.delete(`/catalog/soak/hosts/${id}.lock`);
        await (await joinForRecovery(site, 'c')).discard('vm1');
        const image = Buffer.from(scene.image);
        await sleep(site.clock, leftMs());
        await failureOf(control.drain(() => {}));
        expect(scene.image).to.deep.equal(image);
        expect(control.isClosed).to.equal(true);
      }));

    it('gives its staged writes up with recover --discard-staged', () =>
      play(3, async (scene, { a, b, c }) => {
        const { guest, site } = scene;
        const { image } = scene;
        for (const host of [a, b]) destroy(scene, host);
        await sleep(site.clock, 20_000);
        await expectWaitingFor(scene, c, 'a or b');
        await (await joinForRecovery(site, 'c')).discard('vm1');
        guest.reconnect(c);
        expect(await guest.read(0, image.length)).to.deep.equal(image);
      }));
  });

  it('follows a guest that migrates to a host with no copy, and then gets one there', () =>
    play(3, async (scene, { c }) => {
      const waitedMs = await underLoad(scene, async () => {
        await scene.guest.migrate(c);
        await scene.until('a whole replica on the new owner', () => {
          const { owner, pools, shared } = scene.record;
          const isWhole = pools.length === 2 && pools.every((it) => !it.fromEpoch);
          return owner?.host === 'c' && shared.pools.includes('ssd@c') && isWhole;
        });
      });
      expect(waitedMs).to.be.below(500);
      await untilWriteBack(scene);
    }));

  for (const [role, id, ...others] of [
    ['owner', 'a', 'b', 'c'],
    ['peer', 'b', 'a', 'c'],
  ]) {
    it(`has left its ${role} once that is evacuated`, () =>
      play(3, async (scene, hosts) => {
        const waitedMs = await underLoad(scene, async () => {
          await scene.ask({ command: 'evacuate', host: id });
          expect(scene.record.shared.pools).to.have.members(others.map((it) => `ssd@${it}`));
          expect(scene.record.pools.filter((it) => it.fromEpoch)).to.deep.equal([]);
          await sleep(scene.site.clock, 10_000);
        });
        expect(waitedMs).to.be.below(500);
        expect(scene.owner).not.to.equal(hosts[id]);
        await untilOn(scene, ...others);
      }));
  }

  for (const hostCount of [2, 3]) {
    it(`goes through a rolling restart of ${hostCount} hosts with no error`, () =>
      play(hostCount, async (scene) => {
        const { hosts } = scene.site;
        scene.guest.patienceMs = Infinity;
        const waitedMs = await underLoad(scene, async () => {
          for (const host of [...hosts, ...hosts.toReversed()]) {
            await host.stop();
            if (scene.guest.host === host) scene.guest.reconnect(hosts.find((it) => it !== host));
            // The disk is served while the host is away.
            await scene.work(3, 'write');
            await host.start();
          }
        });
        expect(waitedMs).to.be.below(TAKEOVER_MS);
        await untilWriteBack(scene);
      }));
  }

  it('is served after its lost catalog was rebuilt, which calls no log missing', () =>
    play(2, async (scene) => {
      const { site } = scene;
      for (const host of site.hosts) host.kill();
      site.isCatalogMisplaced = true;
      replaceCatalog(site, []);
      expect((await rebuildCatalog(site)).problems).to.deep.equal([]);
      site.isCatalogMisplaced = false;
      await Promise.all(site.hosts.map((host) => host.start()));
      await scene.expectWhole();
    }));

  it('lets host remove take a holder away only while another has a copy', () =>
    play(3, async (scene, { a, b, c }) => {
      for (const host of [a, b]) host.cutPower();
      await sleep(scene.site.clock, 10_000);
      await scene.ask({ command: 'removeHost', host: 'a' }, c);
      const { message } = await failureOf(scene.ask({ command: 'removeHost', host: 'b' }, c));
      expect(message).to.include('host b has the only copy of the staged writes of disk vm1');
      await b.start();
      scene.guest.reconnect(c);
      await scene.expectWhole();
      await untilOn(scene, 'b', 'c');
    }));

  it('gets its second copy back on a host whose replica was given up before the disk went to one copy', () =>
    play(2, async (scene, { b }) => {
      b.cutPower();
      await untilOn(scene, 'a');
      await scene.ask({ command: 'set', disk: 'vm1', copies: 1 });
      await scene.until('the log to have one copy', () => `${scene.insides.pools}` === 'ssd');
      await b.start();
      await sleep(scene.site.clock, 3000);
      await scene.ask({ command: 'set', disk: 'vm1', copies: 2 });
      await untilOn(scene, 'a', 'b');
    }));

  it('starts a new log once the drive that held its one copy has been replaced', () =>
    play(2, async (scene) => {
      await scene.ask({ command: 'set', disk: 'vm1', copies: 1 });
      await scene.until('the log to leave the peer', () => `${scene.insides.pools}` === 'ssd');
      scene.site.empty('ssd@a');
      expect(await underLoad(scene, () => sleep(scene.site.clock, 10_000))).to.be.below(PAUSE_MS);
      expect(scene.owner.id).to.equal('a');
    }));

  it('goes to one copy and back to two under a busy guest', () =>
    play(2, async (scene) => {
      for (let left = 2; left > 0; left--) {
        const set = async (copies, isDone) => {
          const waitedMs = await underLoad(scene, () =>
            scene.ask({ command: 'set', disk: 'vm1', copies }).then(isDone),
          );
          expect(waitedMs).to.be.below(PAUSE_MS);
        };
        await set(1, () => scene.until('the log to leave the peer', () => `${scene.insides.pools}` === 'ssd'));
        expect(await writesThrough(scene)).to.equal(true);
        await set(2, () => untilOn(scene, 'a', 'b'));
        await untilWriteBack(scene);
      }
    }));
});
