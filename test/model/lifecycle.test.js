import { expect } from 'chai';
import { RecordWriter } from '../../src/catalog/record-writer.js';
import { sleep } from '../../src/util/clock.js';
import { MiB } from '../../src/util/units.js';
import { Scene } from '../soak/scene.js';
import { partsOf, reachDisk, releaseDisk } from '../support/insides.js';

const HOUR_MS = 3_600_000;
const namesUnder = ({ site }, prefix) => [...site.volume.names.keys()].filter((path) => path.startsWith(prefix));

describe('a disk that was placed', () => {
  it('hears no more of a host that forwarded a write, once its client has left', () =>
    Scene.play({}, async (scene) => {
      const { guest, owner, site } = scene;
      await scene.ask({ command: 'move', disk: 'vm1', host: owner.id });
      guest.reconnect(site.hosts.find((it) => it !== owner));
      await scene.work(1, 'write');
      guest.disconnect();
      const { sessions } = owner.agent.parts.disks.get('vm1').writers;
      await scene.until('the link to close', () => sessions.size === 0);
      for (let waitedMs = 0; waitedMs < 2000; waitedMs += 5) {
        await sleep(site.clock, 5);
        expect(sessions.size).to.equal(0);
      }
    }));
});

describe("an earlier run's logs in a local pool", () => {
  /** Leaves the disk to a host that is down, in a local pool that has a log of that host's. */
  async function leaveInLocalPool(scene) {
    const { owner: host, site } = scene;
    const logs = `/own/local/soak/${host.id}/logs/soak`;
    const { storage } = partsOf(host.agent);
    site.config.pools.own = { path: '/own', capacity: 8 * MiB, speed: MiB, isLocal: true };
    await releaseDisk(host.agent, 'vm1');
    const record = RecordWriter.withoutEpoch(storage.catalog, await storage.readDisk('vm1'));
    await record.changeSettings(() => ({ pools: ['own'] }));
    for (const it of site.hosts) it.kill();
    const steps = `${logs}/old`.split('/');
    for (let at = 2; at <= steps.length; at++) site.volume.names.set(steps.slice(0, at).join('/'), 'directory');
    return { host, logs };
  }

  it('do not keep an agent from starting while that pool hangs', () =>
    Scene.play({}, async (scene) => {
      const { host } = await leaveInLocalPool(scene);
      scene.trouble(/^\/own/, { delayMs: HOUR_MS });
      void host.start();
      await scene.until('the agent to take commands', () => host.handlers);
      expect(await scene.ask({ command: 'identify' }, host)).to.equal('soak');
    }));

  it('are removed before a new one is begun there', () =>
    Scene.play({}, async (scene) => {
      const { host, logs } = await leaveInLocalPool(scene);
      scene.site.troubles.add((_, operation, path) =>
        operation === 'remove' && path === logs ? { delayMs: 5000 } : undefined,
      );
      await host.start();
      await reachDisk(host.agent, 'vm1');
      await sleep(scene.site.clock, 10_000);
      expect(namesUnder(scene, `${logs}/old`)).to.deep.equal([]);
      expect(namesUnder(scene, `${logs}/${scene.record.logId}/`)).not.to.deep.equal([]);
    }));
});

describe("a removed disk's copy in a pool that was away", () => {
  it('is freed once that pool is back', () =>
    Scene.play({ poolCount: 2 }, async (scene) => {
      await scene.work(20, 'write');
      const copy = `/ssd2/logs/soak/${scene.record.pools[1].logId}/`;
      const heal = scene.trouble(/^\/ssd2/, { error: 'EIO' });
      await scene.work(1, 'write');
      await scene.until('the copy to be given up', () => scene.record.shared.stale && !scene.insides.hasLostReplica);
      scene.guest.disconnect();
      await scene.ask({ command: 'remove', disk: 'vm1', deleteImage: false });
      expect(namesUnder(scene, copy).join()).to.match(/\.seg/);
      heal();
      await scene.until('its space to be freed', () => namesUnder(scene, copy).join() === `${copy}stale`);
    }));
});
