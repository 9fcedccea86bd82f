"""Makes brokers refuse what managed services refuse, for topics with certain names."""

import shutil
import subprocess
from pathlib import Path

from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)

from tests.broker.jars import NoBroker
from tests.broker.nodes import LocalBrokers

_SETTINGS = {
    "create.topic.policy.class.name": "ManagedPolicy",
    "alter.config.policy.class.name": "ManagedPolicy",
    "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
    "allow.everyone.if.no.acl.found": "true",
    # Until the nodes have met, the authorizer lets in only super users, which clients must not be.
    "super.users": "User:node",
    "listener.security.protocol.map": "CLIENT:PLAINTEXT,INTERNAL:PLAINTEXT,DETOUR:PLAINTEXT,CONTROLLER:SASL_PLAINTEXT",
    "sasl.mechanism.controller.protocol": "PLAIN",
    "listener.name.controller.sasl.enabled.mechanisms": "PLAIN",
    "listener.name.controller.plain.sasl.jaas.config": (
        "org.apache.kafka.common.security.plain.PlainLoginModule required "
        'username="node" password="test" user_node="test";'
    ),
}


class ManagedBrokers(LocalBrokers):
    """With the rules in ManagedPolicy.java, and an authorizer that allows everything until `deny`."""

    def __init__(self, folder):
        super().__init__(folder)
        if not shutil.which("javac"):
            raise NoBroker("javac is not installed")
        classes, source = Path(folder, "classes"), Path(__file__).with_name("ManagedPolicy.java")
        subprocess.run(["javac", "-cp", *self.nodes[1].class_path, "-d", classes, source], check=True)
        for node in self.nodes.values():
            node.class_path.append(str(classes))
            node.settings |= _SETTINGS

    def deny(self, operation, prefix):
        everyone = (ResourceType.TOPIC, prefix, ResourcePatternType.PREFIXED, "User:*", "*")
        admin = self.admin()
        rules = [
            AclBinding(*everyone, AclOperation.ALL, AclPermissionType.ALLOW),
            AclBinding(*everyone, operation, AclPermissionType.DENY),
        ]
        for answer in admin.create_acls(rules).values():
            answer.result()
