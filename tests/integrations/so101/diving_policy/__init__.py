"""A LeRobot policy that needs no camera and drives the hand at the table."""

from dataclasses import dataclass

import torch
from lerobot.configs import FeatureType, PolicyFeature, PreTrainedConfig
from lerobot.policies.act.configuration_act import ACTConfig
from lerobot.policies.act.processor_act import make_act_pre_post_processors
from lerobot.policies.pretrained import PreTrainedPolicy


@PreTrainedConfig.register_subclass("diving")
@dataclass
class DivingConfig(ACTConfig):
    def validate_features(self):
        pass


class DivingPolicy(PreTrainedPolicy):
    config_class, name = DivingConfig, "diving"
    get_optim_params = forward = predict_action_chunk = None

    def __init__(self, config, **_):
        super().__init__(config)
        self.goal = torch.nn.Parameter(torch.tensor([[0.0, 60, 0, 30, 0, 20]]))

    def reset(self):
        pass

    def select_action(self, batch, **_):
        return self.goal.detach()


def save(folder):
    config = DivingConfig(
        input_features={"observation.state": PolicyFeature(FeatureType.STATE, (6,))},
        output_features={"action": PolicyFeature(FeatureType.ACTION, (6,))},
        device="cpu",
        push_to_hub=False,
    )
    for part in (DivingPolicy(config), *make_act_pre_post_processors(config)):
        part.save_pretrained(folder)
