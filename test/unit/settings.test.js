import { expect } from 'chai';
import { fieldsToUndo } from '../../src/engine/settings.js';

describe('undoing a change of settings', () => {
  it('forgets the failure of a replica when the disk goes back to one copy, and only then', () => {
    const undo = (from, to) => {
      const now = { copies: to, failure: { pool: 'ssd' } };
      const stored = { change: { copies: to }, before: { copies: from }, after: { record: { shared: now } } };
      return { ...now, ...fieldsToUndo(stored, now) };
    };
    expect(undo(1, 2)).to.deep.equal({ copies: 1, failure: undefined });
    expect(undo(2, 1)).to.deep.equal({ copies: 2, failure: { pool: 'ssd' } });
  });
});
