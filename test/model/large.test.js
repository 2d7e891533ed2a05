import { readdirSync, truncateSync, writeFileSync } from 'node:fs';
import { expect } from 'chai';
import { growImage, holdsFile } from '../../src/datastore/drivers.js';
import { sleep } from '../../src/util/clock.js';
import { Descriptor } from '../../src/io/descriptor.js';
import { GiB, MiB } from '../../src/util/units.js';
import { readKeys } from '../../src/nbd/credentials.js';
import { differenceFileBytes } from '../../src/snapshot/difference-file.js';
import { Scene } from '../soak/scene.js';
import { eachInSandbox } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

/** Gives a list that gets the arguments of each call. */
function watch(object, method) {
  const [calls, original] = [[], object[method]];
  object[method] = (...given) => (calls.push(given), original.apply(object, given));
  return calls;
}

describe('commands about many disks', () => {
  it('share their walks over all disks, and the last is not left out', () =>
    Scene.play({}, async (scene) => {
      const { agent } = scene.owner;
      await scene.work(1, 'write');
      const walks = watch(agent.parts.rates, 'pace');
      await Promise.all(Array.from({ length: 50 }, () => scene.ask({ command: 'drain', disk: 'vm1' })));
      expect(walks.length).to.be.within(1, 15);
      await sleep(scene.site.clock, 100);
      const before = walks.length;
      for (let left = 50; left > 0; left--) agent.parts.rates.paceSoon();
      expect(walks).to.have.length(before + 1);
      await sleep(scene.site.clock, 50);
      expect(walks.length).to.be.within(before + 2, before + 3);
    }));

  it("write each of a guest's records once when a disk joins", () =>
    Scene.play({ guests: 2 }, async (scene) => {
      await scene.ask({ command: 'setVm', disk: 'vm1', vm: 'web' });
      const writes = scene.site.hosts.map(({ agent }) => watch(agent.parts.storage.catalog, 'update'));
      await scene.ask({ command: 'setVm', disk: 'vm2', vm: 'web' });
      expect(writes.flat().filter(([{ name }]) => name === 'vm1')).to.have.length(1);
      expect(scene.record.shared.vm.disks).to.deep.equal(['vm1', 'vm2']);
    }));
});

describe('a file that is too large', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  /** Stands in for a file system whose files end at 1 GiB. */
  async function withSmallFiles(work) {
    const { prototype } = Descriptor;
    const { truncate } = prototype;
    prototype.truncate = function (bytes) {
      return bytes > GiB ? Promise.reject(Object.assign(new Error(), { code: 'EFBIG' })) : truncate.call(this, bytes);
    };
    await work().finally(() => Object.assign(prototype, { truncate }));
  }

  it('is found out by a trial that leaves nothing behind', async () => {
    const before = readdirSync(box.directory);
    const holds = (bytes) => holdsFile({ randomId: () => 'id' }, box.directory, bytes);
    expect(await holds(2 ** 53)).to.equal(false);
    await withSmallFiles(async () => expect([await holds(GiB), await holds(GiB + 1)]).to.deep.equal([true, false]));
    expect(readdirSync(box.directory)).to.deep.equal(before);
  });

  it('makes a snapshot be refused, with nothing changed', () =>
    Scene.play({}, async (scene) => {
      const { platform } = scene.owner.agent.parts;
      const create = () => scene.ask({ command: 'createSnapshot', disks: ['vm1'], name: 's' });
      let mostBytes = differenceFileBytes(scene.owned.device.sizeBytes) - 1;
      platform.holdsFile = async (_, bytes) => bytes <= mostBytes;
      expect((await failureOf(create())).message).to.match(/cannot hold one. Nothing was changed. Move the disk/);
      expect(scene.record.shared.history?.snapshots ?? []).to.deep.equal([]);
      mostBytes++;
      await create();
    }));

  it('is named as the reason why an image cannot grow', () =>
    withSmallFiles(async () => {
      writeFileSync(box.path('vm.raw'), '');
      const { message } = await failureOf(growImage(box.path('vm.raw'), 2 * GiB));
      expect(message).to.include('vm.raw cannot hold a file of 2 GiB. Choose a smaller size.');
    }));

  it('is refused as a file of keys, with the limit', async () => {
    writeFileSync(box.path('keys'), '');
    truncateSync(box.path('keys'), 16 * MiB + 1);
    expect((await failureOf(readKeys(console, box.path('keys')))).message).to.include('larger than 16 MiB');
  });
});
