"""Training that is cut short, or that diverges, does not pass for converged."""

import pytest
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Timer

import torchbal as tb
from torchbal.latent import DeepVAE, FactorModel, Training
from torchbal.latent.fitting.convergence import has_settled
from torchbal.lightning import LogDataModule, PosteriorModule
from torchbal.scenarios import PaperScenario

DATA = PaperScenario("linear").sample(400, seed=0).data


class Stop(Callback):
    def on_train_epoch_end(self, trainer, module):
        trainer.should_stop = True


def trained(epochs, **settings):
    module = PosteriorModule(DATA, FactorModel(1), training=Training(**settings))
    options = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    Trainer(max_epochs=epochs, enable_model_summary=False, **options).fit(module, LogDataModule(DATA))
    return module


def test_a_callback_that_stops_the_training_leaves_it_unconverged():
    assert FactorModel(1).fit(DATA, training=Training(method="variational")).converged
    assert not FactorModel(1).fit(DATA, training=Training(method="variational", callbacks=[Stop()])).converged
    with pytest.raises(tb.SolverError, match="before its first epoch"):
        FactorModel(1).fit(DATA, training=Training(method="variational", callbacks=[Timer({"seconds": 0})]))


@pytest.mark.filterwarnings("ignore")
def test_a_module_under_ones_own_trainer_is_judged_by_its_history():
    assert not trained(1).posterior().converged
    assert trained(40).posterior().converged
    with pytest.raises(tb.SolverError, match="diverged"):
        trained(3, learning_rate=10.0).posterior()


@pytest.mark.parametrize("model", [FactorModel(1), DeepVAE(1, ensemble=0)])
def test_a_fit_that_diverges_is_an_error_that_names_the_learning_rate(model):
    with pytest.raises(tb.SolverError, match="Lower the learning rate, which is 10"):
        model.fit(DATA, training=Training(method="variational", learning_rate=10.0, max_epochs=3))


def test_scores_have_settled_when_the_last_few_bring_no_gain():
    assert has_settled([1, 2, 2, 1.9, 2.05], least_gain=0.1, patience=3, fewest=3)
    assert not has_settled([1, 2, 2, 1.9, 2.2], least_gain=0.1, patience=3, fewest=3)
    assert not has_settled([2, 2, 2], least_gain=0.1, patience=3, fewest=3)
