import { expect } from 'chai';
import { BatchChooser } from '../../src/destage/batch-choice.js';
import { WriteOutTrials } from '../../src/destage/write-out-trials.js';
import { KiB, MiB } from '../../src/util/units.js';

const NO_LIMITS = { mostCostBytes: Infinity, mostSpanBytes: Infinity, isHeldBack: () => false, leastEndSequence: 0 };

/** In the text, `|` is a flush, `s` a record of 8 KiB and `L` one of 1 MiB. Gives the part that makes the batch. */
function choose(text, limits) {
  const chooser = new BatchChooser({ ...NO_LIMITS, ...limits });
  for (const [sequence, letter] of [...text].entries()) {
    if (letter === '|') continue;
    const length = letter === 'L' ? MiB : 8 * KiB;
    const entries = [{ kind: 'write', offset: 0, length, at: 0 }];
    const record = {
      sequence,
      barrier: text[sequence - 1] === '|',
      position: 0,
      entries,
      checksums: { length: length / 4096 },
    };
    if (!chooser.offer(record)) break;
  }
  const { choice } = chooser;
  return choice && `${text.slice(0, choice.last.sequence + 1)} ${choice.crossesBarrier ? 'journaled' : 'plain'}`;
}

describe('a batch', () => {
  const commits = 's|'.repeat(9);

  it('gathers short runs, and leaves a few of them to rounds', () => {
    expect(choose(`${commits}ss`)).to.equal(`${commits}ss journaled`);
    expect(choose('s|s|s|s')).to.equal(undefined);
  });

  it('is a long run by itself, or ends before one', () => {
    expect(choose(`|LLLLL|${commits}`)).to.equal('|LLLLL plain');
    expect(choose(`${commits}sLLLL|s`)).to.equal('s|s|s|s|s|s|s|s|s journaled');
    expect(choose('L|LLLL')).to.equal(undefined);
  });

  it('keeps to its limits, except up to where an earlier batch has reached', () => {
    const text = 's|'.repeat(20);
    for (const limit of [
      { mostCostBytes: 80 * KiB },
      { mostSpanBytes: 120 * KiB },
      { isHeldBack: (it) => it.sequence > 18 },
    ]) {
      expect(choose(text, limit)).to.equal(`${commits}s journaled`);
      expect(choose(text, { ...limit, leastEndSequence: 23 })).to.equal(`${commits}s|s|s journaled`);
    }
  });
});

describe('the trials of writing out in order', () => {
  /** Gives the share of 140 steps that went in order. */
  function play(trials, inOrderMs, atOnceMs) {
    let inOrder = 0;
    for (let step = 0; step < 140; step++) {
      inOrder += Number(trials.isInOrder);
      trials.noteStep(64, 512 * KiB, trials.isInOrder ? inOrderMs : atOnceMs);
    }
    return inOrder / 140;
  }

  it('find the quicker way, and notice when that changes', () => {
    const trials = new WriteOutTrials();
    expect(play(trials, 40, 100)).to.be.above(0.9);
    expect(play(trials, 130, 10)).to.be.below(0.1);
    expect(play(trials, 40, 100)).to.be.above(0.7);
  });
});
