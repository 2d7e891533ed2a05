import { expect } from 'chai';
import { Scene } from '../soak/scene.js';
import { COMMANDS } from '../support/changing-commands.js';
import { describeSite, failEachCall } from '../support/failing-calls.js';
import { failureOf } from '../support/seeds.js';

// A sample. test/long/failing-commands.test.js fails every call of every command.
describe('a command with a storage call that fails', () => {
  for (const name of ['disk create', 'disk resize, spanned', 'disk remove --delete-image', 'disk move --host'])
    it(`succeeds or changes nothing, and harms no guest: ${name}`, () =>
      failEachCall(COMMANDS[name], { first: 4, stride: 13 }));
});

describe('a setting that needs a datastore that is down', () => {
  for (const [what, fate] of Object.entries({ fails: { error: 'EIO' }, hangs: { delayMs: 60_000 } })) {
    it(`is put back before the guest notices: write-through, on one that ${what}`, () =>
      Scene.play({}, async (scene) => {
        await scene.work(2, 'write');
        const before = await describeSite(scene);
        scene.trouble(/^image$/, fate);
        const setting = failureOf(scene.ask({ command: 'set', disk: 'vm1', mode: 'write-through', priority: 'low' }));
        await scene.until('the switch', () => scene.record.shared.isSwitching);
        await scene.work(2, 'write');
        expect((await setting).message).to.include('Nothing was changed');
        expect(await describeSite(scene)).to.deep.equal(before);
        expect(scene.guest.model.failures).to.deep.equal([]);
      }));
  }

  it('is put back before the guest notices: a second copy', () =>
    Scene.play({ poolCount: 2 }, async (scene) => {
      await COMMANDS['disk set --copies 2'].prepare(scene);
      const before = await describeSite(scene);
      scene.trouble(/^image$/, { error: 'EIO' });
      await failureOf(scene.ask({ command: 'set', disk: 'vm1', copies: 2 }));
      await scene.work(2, 'write');
      expect(await describeSite(scene)).to.deep.equal(before);
      expect(scene.guest.model.failures).to.deep.equal([]);
    }));
});
