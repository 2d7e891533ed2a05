import { expect } from 'chai';
import { Scene } from '../soak/scene.js';

describe('an owner that is replaced in a batch', () => {
  it('removes a journal that it makes only after its successor has taken that out of the catalog', () =>
    Scene.play({}, async (scene) => {
      const { guest, owner, site } = scene;
      await scene.ask({ command: 'set', disk: 'vm1', order: 'coalesce' });
      for (let left = 20; left > 0; left--) {
        await guest.request('write');
        await guest.request('flush');
      }
      owner.onCall = (operation, target) => {
        if (scene.record.journal && `${operation} ${target}` === 'write image') owner.process.pause();
      };
      void owner.command({ command: 'drain', disk: 'vm1' });
      await scene.until('the owner to be paused', () => owner.process.isPaused);
      const path = scene.record.journal;
      expect(site.images.has(path)).to.equal(false);
      await scene.until('its successor to forget the journal', () => scene.record.journal !== path);
      owner.onCall = undefined;
      owner.process.resume();
      await scene.until('the journal to be made and removed', () => site.removedJournals.has(path));
      await scene.expectWhole();
    }));
});
